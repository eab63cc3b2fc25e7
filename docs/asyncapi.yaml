asyncapi: 3.0.0
info:
  title: streamsleep
  version: "1"
  description: Live sleep stages over MQTT, from the scorer's side. building/mqtt.md explains them.
defaultContentType: application/json

servers:
  broker:
    description: Anonymous on loopback. From another machine, with --lan, the password is a token.
    host: 127.0.0.1:1883
    protocol: mqtt
    protocolVersion: 3.1.1
  page:
    description: MQTT on a WebSocket, for reading only. The password is the viewer's token.
    host: 127.0.0.1:8420
    pathname: /mqtt
    protocol: ws
    security: [{type: userPassword}]

channels:
  eeg:
    address: streamsleep/v1/{device}/eeg
    description: Samples from a device. Not retained.
    servers: [{$ref: "#/servers/broker"}]
    parameters: {device: {$ref: "#/components/parameters/device"}}
    messages: {eeg: {payload: {$ref: schemas/eeg.schema.json}}}
  stage:
    address: streamsleep/v1/{device}/stage
    description: The newest epoch's provisional label. Retained.
    parameters: {device: {$ref: "#/components/parameters/device"}}
    messages: {stage: {payload: {$ref: schemas/stage.schema.json}}}
  revision:
    address: streamsleep/v1/{device}/revision
    description: Changed and final labels. Not retained.
    parameters: {device: {$ref: "#/components/parameters/device"}}
    messages: {revision: {payload: {$ref: schemas/revision.schema.json}}}
  hypnogram:
    address: streamsleep/v1/{device}/hypnogram
    description: The night so far. Retained.
    parameters: {device: {$ref: "#/components/parameters/device"}}
    messages: {hypnogram: {payload: {$ref: schemas/hypnogram.schema.json}}}
  summary:
    address: streamsleep/v1/{device}/summary
    description: Sleep statistics so far. Retained.
    parameters: {device: {$ref: "#/components/parameters/device"}}
    messages: {summary: {payload: {$ref: schemas/summary.schema.json}}}
  status:
    address: streamsleep/v1/{device}/status
    description: What the scorer is doing. Retained.
    parameters: {device: {$ref: "#/components/parameters/device"}}
    messages: {status: {payload: {$ref: schemas/status.schema.json}}}
  nowcast:
    address: streamsleep/v1/{device}/nowcast
    description: The last 30 s, with --hop. Not retained.
    parameters: {device: {$ref: "#/components/parameters/device"}}
    messages: {nowcast: {payload: {$ref: schemas/nowcast.schema.json}}}
  contact:
    address: streamsleep/v1/{device}/contact
    description: The signal of each electrode, every two seconds. Not retained.
    parameters: {device: {$ref: "#/components/parameters/device"}}
    messages: {contact: {payload: {$ref: schemas/contact.schema.json}}}
  event:
    address: streamsleep/v1/{device}/event
    description: A spindle or a slow wave, with --events. Not retained.
    parameters: {device: {$ref: "#/components/parameters/device"}}
    messages: {event: {payload: {$ref: schemas/event.schema.json}}}
  trigger:
    address: streamsleep/v1/{device}/trigger
    description: A rule fired. Not retained.
    parameters: {device: {$ref: "#/components/parameters/device"}}
    messages: {trigger: {payload: {$ref: schemas/trigger.schema.json}}}
  marker:
    address: streamsleep/v1/{device}/marker
    description: An experimenter's command or note, or a cue that never sounded. Not retained.
    parameters: {device: {$ref: "#/components/parameters/device"}}
    messages: {marker: {payload: {$ref: schemas/marker.schema.json}}}
  alarm:
    address: streamsleep/v1/{device}/alarm
    description: The alarms that are set. Retained.
    parameters: {device: {$ref: "#/components/parameters/device"}}
    messages: {alarm: {payload: {$ref: schemas/alarm.schema.json}}}

operations:
  eeg: {action: receive, channel: {$ref: "#/channels/eeg"}, bindings: {mqtt: {qos: 1, retain: false}}}
  stage: {action: send, channel: {$ref: "#/channels/stage"}, bindings: {mqtt: {qos: 1, retain: true}}}
  revision: {action: send, channel: {$ref: "#/channels/revision"}, bindings: {mqtt: {qos: 1, retain: false}}}
  hypnogram: {action: send, channel: {$ref: "#/channels/hypnogram"}, bindings: {mqtt: {qos: 1, retain: true}}}
  summary: {action: send, channel: {$ref: "#/channels/summary"}, bindings: {mqtt: {qos: 1, retain: true}}}
  status: {action: send, channel: {$ref: "#/channels/status"}, bindings: {mqtt: {qos: 1, retain: true}}}
  nowcast: {action: send, channel: {$ref: "#/channels/nowcast"}, bindings: {mqtt: {qos: 1, retain: false}}}
  contact: {action: send, channel: {$ref: "#/channels/contact"}, bindings: {mqtt: {qos: 1, retain: false}}}
  event: {action: send, channel: {$ref: "#/channels/event"}, bindings: {mqtt: {qos: 1, retain: false}}}
  trigger: {action: send, channel: {$ref: "#/channels/trigger"}, bindings: {mqtt: {qos: 1, retain: false}}}
  marker: {action: send, channel: {$ref: "#/channels/marker"}, bindings: {mqtt: {qos: 1, retain: false}}}
  alarm: {action: send, channel: {$ref: "#/channels/alarm"}, bindings: {mqtt: {qos: 1, retain: true}}}

components:
  parameters:
    device:
      description: "The device's name, with /, +, # and control characters percent-encoded."

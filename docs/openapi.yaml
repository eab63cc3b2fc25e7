openapi: 3.1.0
info:
  title: streamsleep
  version: "1"
  description: >-
    Stored nights, trends and the current status, for reading only. building/apps.md explains them. Later releases may
    add routes and fields, but never change one. A parameter that a route does not know is refused.
servers:
  - url: http://127.0.0.1:8420
security:
  - token: []

paths:
  /api/v1/nights:
    get:
      operationId: listNights
      summary: The stored nights, newest first.
      parameters:
        - $ref: "#/components/parameters/device"
        - {name: from, in: query, description: The earliest date to include., schema: {type: string, format: date}}
        - {name: to, in: query, description: The latest date to include., schema: {type: string, format: date}}
        - {name: limit, in: query, schema: {type: integer, minimum: 1, maximum: 200, default: 50}}
        - {name: cursor, in: query, description: The `next` of the page before., schema: {type: string}}
      responses:
        "200":
          description: One page of nights.
          content: {application/json: {schema: {$ref: "#/components/schemas/NightPage"}}}
        "400": {$ref: "#/components/responses/BadRequest"}
        "401": {$ref: "#/components/responses/Unauthorized"}
        "403": {$ref: "#/components/responses/Forbidden"}
        "404": {$ref: "#/components/responses/NotFound"}
        "503": {$ref: "#/components/responses/Unavailable"}
  /api/v1/nights/{night}:
    get:
      operationId: getNight
      summary: One night with its stages, summary and cues. It holds no EEG.
      parameters:
        - {name: night, in: path, required: true, description: The night's number., schema: {type: integer}}
      responses:
        "200":
          description: The night.
          content: {application/json: {schema: {$ref: "#/components/schemas/NightDetail"}}}
        "400": {$ref: "#/components/responses/BadRequest"}
        "401": {$ref: "#/components/responses/Unauthorized"}
        "403": {$ref: "#/components/responses/Forbidden"}
        "404": {$ref: "#/components/responses/NotFound"}
        "503": {$ref: "#/components/responses/Unavailable"}
  /api/v1/trends:
    get:
      operationId: getTrends
      summary: One device's sleep, day by day. Without a device, it is that of the latest night.
      parameters:
        - $ref: "#/components/parameters/device"
        - name: days
          in: query
          description: How many days to give, up to the device's latest one.
          schema: {type: integer, minimum: 1, maximum: 3660, default: 28}
      responses:
        "200":
          description: The trends.
          content: {application/json: {schema: {$ref: "#/components/schemas/Trends"}}}
        "400": {$ref: "#/components/responses/BadRequest"}
        "401": {$ref: "#/components/responses/Unauthorized"}
        "403": {$ref: "#/components/responses/Forbidden"}
        "404": {$ref: "#/components/responses/NotFound"}
        "503": {$ref: "#/components/responses/Unavailable"}
  /api/v1/status:
    get:
      operationId: getStatus
      summary: Each device's current status, alarms and stage.
      parameters:
        - $ref: "#/components/parameters/device"
      responses:
        "200":
          description: The newest messages of each device.
          content: {application/json: {schema: {$ref: "#/components/schemas/Status"}}}
        "400": {$ref: "#/components/responses/BadRequest"}
        "401": {$ref: "#/components/responses/Unauthorized"}
        "403": {$ref: "#/components/responses/Forbidden"}
        "503": {$ref: "#/components/responses/Unavailable"}

components:
  securitySchemes:
    token:
      type: http
      scheme: bearer
      description: The viewer's token, the control token, or one from `streamsleep phone --read-token DEVICE`.
  parameters:
    device:
      name: device
      in: query
      description: Only this device. A token that is limited to one device implies it.
      schema: {type: string, minLength: 1, maxLength: 128}
  responses:
    BadRequest:
      description: A parameter is unknown, repeated or wrong.
      content: {application/json: {schema: {$ref: "#/components/schemas/Error"}}}
    Unauthorized:
      description: The token is missing or was refused.
      content: {application/json: {schema: {$ref: "#/components/schemas/Error"}}}
    Forbidden:
      description: The token is limited to another device, or the Host or Origin is not allowed.
      content: {application/json: {schema: {$ref: "#/components/schemas/Error"}}}
    NotFound:
      description: There is no such night for this token, or the server runs without a store.
      content: {application/json: {schema: {$ref: "#/components/schemas/Error"}}}
    Unavailable:
      description: The store or the broker cannot be reached. Ask again later.
      content: {application/json: {schema: {$ref: "#/components/schemas/Error"}}}
  schemas:
    Error:
      type: object
      required: [error]
      properties:
        error: {type: string, description: The cause in a sentence or two.}
    NightPage:
      type: object
      required: [nights, next]
      properties:
        nights: {type: array, items: {$ref: "#/components/schemas/Night"}}
        next: {type: [string, "null"], description: The cursor of the next page. Null on the last one.}
    Night:
      type: object
      required: [night, device, session, date, start, state, participant, model, channels, rescored_from, epochs,
                 epoch_s, stages, corrected_epochs, lights_off_s, lights_on_s, summary]
      properties:
        night: {type: integer, description: Its number in the store.}
        device: {type: string, description: The device's name. Untrusted text.}
        session: {type: string, description: The same as in the night's MQTT messages.}
        date: {type: string, format: date, description: "Its evening: a day runs from noon to noon on the server's clock."}
        start: {type: string, format: date-time}
        state: {type: string, enum: [recording, finished, interrupted]}
        participant: {type: [string, "null"], description: As `--participant` names the sleeper. Untrusted text.}
        model: {type: string}
        channels: {type: array, items: {type: string}}
        rescored_from: {type: [integer, "null"], description: The night of which this is a copy with other labels.}
        epochs: {type: integer, minimum: 0}
        epoch_s: {type: number}
        stages:
          type: string
          pattern: "^[W123RU]*$"
          description: A letter for each epoch, with the user's corrections. R is REM, and U is unscored.
        corrected_epochs: {type: integer, minimum: 0}
        lights_off_s: {type: [number, "null"], description: Seconds from the start. Null if it was not marked.}
        lights_on_s: {type: [number, "null"]}
        summary: {$ref: "#/components/schemas/Summary"}
    NightDetail:
      allOf:
        - $ref: "#/components/schemas/Night"
        - type: object
          required: [model_stages, final, confidence, quality, cues]
          properties:
            model_stages: {type: string, pattern: "^[W123RU]*$", description: The stages without corrections.}
            final: {type: integer, minimum: 0, description: How many of the model's stages will not change again.}
            confidence:
              type: array
              description: The model's confidence for each epoch.
              items: {type: number, minimum: 0, maximum: 1}
            quality: {type: array, description: "For each epoch, ok or why it is unscored.", items: {type: string}}
            cues:
              type: array
              description: The cues and alarms that fired, in order.
              items:
                allOf:
                  - $ref: schemas/trigger.schema.json
                  - type: object
                    required: [onset_s]
                    properties:
                      onset_s: {type: number, description: Seconds from the start.}
    Summary:
      type: object
      description: From lights off to lights on, with the user's corrections.
      required: [time_in_bed_min, total_sleep_min, efficiency_percent, sleep_latency_min, rem_latency_min,
                 wake_after_onset_min, awakenings, stage_min]
      properties:
        time_in_bed_min: {type: number}
        total_sleep_min: {type: number}
        efficiency_percent: {type: number}
        sleep_latency_min: {type: [number, "null"], description: Null without sleep.}
        rem_latency_min: {type: [number, "null"], description: From the first sleep. Null without REM.}
        wake_after_onset_min: {type: number}
        awakenings: {type: integer}
        stage_min: {type: object, required: [W, N1, N2, N3, REM, UNS], additionalProperties: {type: number}}
    Trends:
      type: object
      required: [device, regularity, midpoint_sd_min, days, averages, notes]
      properties:
        device: {type: [string, "null"], description: Null if none was named and no sleep is stored.}
        regularity: {type: [number, "null"], description: The Sleep Regularity Index. It needs two days in a row.}
        midpoint_sd_min: {type: [number, "null"], description: The standard deviation of the middle of sleep.}
        days: {type: array, items: {$ref: "#/components/schemas/Day"}}
        averages:
          type: object
          description: Over the days that have more than a nap. Null if there is none.
          required: [total_sleep_min, efficiency_percent, deep_min, rem_min]
          additionalProperties: {type: [number, "null"]}
        notes: {type: array, description: Sentences on how nights were counted., items: {type: string}}
    Day:
      type: object
      required: [date, nights, total_sleep_min, efficiency_percent, deep_min, rem_min, sleep_onset, sleep_end,
                 corrected_epochs, nap_only, regularity]
      properties:
        date: {type: string, format: date}
        nights: {type: array, items: {type: integer}}
        total_sleep_min: {type: number}
        efficiency_percent: {type: number}
        deep_min: {type: number}
        rem_min: {type: number}
        sleep_onset: {type: string, format: date-time}
        sleep_end: {type: string, format: date-time}
        corrected_epochs: {type: integer}
        nap_only: {type: boolean}
        regularity: {type: [number, "null"], description: This day against the one before.}
    Status:
      type: object
      required: [scorer, devices]
      properties:
        scorer: {type: boolean, description: False from `view` without a broker. It then knows of no device or alarm.}
        devices: {type: array, items: {$ref: "#/components/schemas/DeviceStatus"}}
    DeviceStatus:
      type: object
      description: The newest message on each of a device's MQTT topics, or null if there has been none.
      required: [device, topic, age_s, status, alarm, stage, hypnogram, summary, contact, nowcast, trigger]
      properties:
        device: {type: string, description: "The device's name, or scorer for alarms while no device is known."}
        topic: {type: string, description: What its MQTT topics begin with.}
        age_s:
          type: object
          description: >-
            How long ago the web server got each message. It starts to listen at the first request, so a message may be
            older than this. Its own `time` is exact.
          additionalProperties: {type: number, minimum: 0}
        status: {oneOf: [{$ref: schemas/status.schema.json}, {type: "null"}]}
        alarm: {oneOf: [{$ref: schemas/alarm.schema.json}, {type: "null"}]}
        stage: {oneOf: [{$ref: schemas/stage.schema.json}, {type: "null"}]}
        hypnogram: {oneOf: [{$ref: schemas/hypnogram.schema.json}, {type: "null"}]}
        summary: {oneOf: [{$ref: schemas/summary.schema.json}, {type: "null"}]}
        contact: {oneOf: [{$ref: schemas/contact.schema.json}, {type: "null"}]}
        nowcast: {oneOf: [{$ref: schemas/nowcast.schema.json}, {type: "null"}]}
        trigger: {oneOf: [{$ref: schemas/trigger.schema.json}, {type: "null"}]}

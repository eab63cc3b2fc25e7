// ESP-IDF 5's MQTT client. Publishing prints the topic, the QoS, the retain flag and the payload in hex.
#pragma once

#include <cstdint>
#include <cstdio>

struct esp_mqtt_client_config_t {
  struct {
    struct {
      const char *uri;
    } address;
  } broker;
  struct {
    uint64_t limit;
  } outbox;
};

struct esp_mqtt_client {
  bool started;
};
typedef esp_mqtt_client *esp_mqtt_client_handle_t;

inline esp_mqtt_client_handle_t esp_mqtt_client_init(const esp_mqtt_client_config_t *) { return new esp_mqtt_client(); }

inline int esp_mqtt_client_start(esp_mqtt_client_handle_t client) {
  client->started = true;
  return 0;
}

inline int esp_mqtt_client_publish(esp_mqtt_client_handle_t client, const char *topic, const char *data, int length,
                                   int qos, int retain) {
  if (!client->started) return -1;
  printf("%s %d %d ", topic, qos, retain);
  for (int i = 0; i < length; i++) printf("%02x", (uint8_t)data[i]);
  puts("");
  return 0;
}

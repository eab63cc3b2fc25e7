// One channel of EEG from an ESP32's ADC to streamsleep, over Wi-Fi. For the Arduino ESP32 core 3.x.
// Copy streamsleep_packet.h into this folder. This sketch is tested against stand-ins, and never ran on a board.
// Run `streamsleep run --mqtt --lan`; `streamsleep phone --device-token` prints the token.
//
// SAFETY: run from a battery, with no cable to a computer or a charger, whenever electrodes touch a person.

#include <WiFi.h>
#include <esp_random.h>
#include <mqtt_client.h>

#include "streamsleep_packet.h"

const char WIFI_NAME[] = "your network";
const char WIFI_PASSWORD[] = "its password";
const char BROKER[] = "mqtt://esp32:DEVICE_TOKEN@your-computer.local:1883";
const char TOPIC[] = "streamsleep/v1/esp32/eeg";

const int EEG_PIN = 34;             // On ADC1: ADC2 cannot be read while Wi-Fi is on.
const float AMPLIFIER_GAIN = 2000;  // Of the analogue front end, which must also filter out all above 100 Hz.
const int RATE_HZ = 250;
const int SAMPLES_PER_PACKET = 50;

struct Block {
  uint64_t index;
  int16_t millivolts[SAMPLES_PER_PACKET];
};

char session[9];
streamsleep_stream stream = {session, RATE_HZ, 1, STREAMSLEEP_MICROVOLTS, 1000 / AMPLIFIER_GAIN, 0};
QueueHandle_t blocks;
esp_mqtt_client_handle_t mqtt;

// A task of its own, so that the network never delays a sample.
void sample(void *) {
  Block block = {};
  TickType_t woken = xTaskGetTickCount();
  for (;; block.index += SAMPLES_PER_PACKET) {
    for (int16_t &value : block.millivolts) {
      vTaskDelayUntil(&woken, pdMS_TO_TICKS(1000 / RATE_HZ));
      value = analogReadMilliVolts(EEG_PIN);
    }
    xQueueSend(blocks, &block, 0);  // If the queue is full the block is lost, and the index shows the gap.
  }
}

void setup() {
  WiFi.begin(WIFI_NAME, WIFI_PASSWORD);
  while (WiFi.status() != WL_CONNECTED) delay(100);
  snprintf(session, sizeof session, "%08lx", (unsigned long)esp_random());

  esp_mqtt_client_config_t config = {};
  config.broker.address.uri = BROKER;
  config.outbox.limit = 32 * 1024;
  mqtt = esp_mqtt_client_init(&config);
  esp_mqtt_client_start(mqtt);  // It reconnects by itself.

  blocks = xQueueCreate(64, sizeof(Block));
  xTaskCreatePinnedToCore(sample, "sample", 4096, nullptr, 10, nullptr, ARDUINO_RUNNING_CORE);
}

void loop() {
  Block block;
  uint8_t packet[STREAMSLEEP_PACKET_BYTES(sizeof session, 1, SAMPLES_PER_PACKET, sizeof(int16_t))];
  xQueueReceive(blocks, &block, portMAX_DELAY);
  stream.index = block.index;
  size_t size = streamsleep_write_int16(&stream, packet, sizeof packet, block.millivolts, SAMPLES_PER_PACKET);
  esp_mqtt_client_publish(mqtt, TOPIC, (const char *)packet, size, /* qos */ 1, /* retain */ 0);
}

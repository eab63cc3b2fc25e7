// The little of Arduino and FreeRTOS that the sketch uses, so that it builds and runs on a computer.
// There are no threads: the sampling task runs in the foreground, and each block that it queues calls loop().
#pragma once

#include <cstdint>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <vector>

void setup();
void loop();

typedef uint32_t TickType_t;
typedef int BaseType_t;
typedef unsigned UBaseType_t;
typedef std::vector<uint8_t> *QueueHandle_t;
typedef void (*TaskFunction_t)(void *);
typedef struct Task *TaskHandle_t;

#define ARDUINO_RUNNING_CORE 1
#define portMAX_DELAY ((TickType_t)0xffffffff)
#define pdMS_TO_TICKS(milliseconds) ((TickType_t)(milliseconds))

inline TickType_t ticks;
inline TaskFunction_t task;

inline void delay(uint32_t) {}
inline TickType_t xTaskGetTickCount() { return ticks; }
inline void vTaskDelayUntil(TickType_t *woken, TickType_t step) { ticks = *woken += step; }

// The pin's voltage is the time, so that each sample shows when it was taken. The run lasts a second.
inline uint32_t analogReadMilliVolts(uint8_t) {
  if (ticks > 1000) exit(0);
  return ticks;
}

inline BaseType_t xTaskCreatePinnedToCore(TaskFunction_t function, const char *, uint32_t, void *, UBaseType_t,
                                          TaskHandle_t *, BaseType_t) {
  task = function;
  return 1;
}

inline QueueHandle_t xQueueCreate(UBaseType_t, UBaseType_t item_bytes) { return new std::vector<uint8_t>(item_bytes); }

inline BaseType_t xQueueSend(QueueHandle_t queue, const void *item, TickType_t) {
  memcpy(queue->data(), item, queue->size());
  loop();
  return 1;
}

inline BaseType_t xQueueReceive(QueueHandle_t queue, void *item, TickType_t) {
  memcpy(item, queue->data(), queue->size());
  return 1;
}

int main() {
  setup();
  task(nullptr);
}

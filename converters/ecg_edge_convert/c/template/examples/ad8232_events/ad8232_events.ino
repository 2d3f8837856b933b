// Analyses an AD8232's signal on the board, and sends each event as a line of JSON.
//
// While electrodes are on a person, everything wired to this board must run on a battery or sit behind
// medical isolation. That includes the computer at the other end of the USB cable.
//
//   AD8232   3.3V   GND   OUTPUT   LO-   LO+
//   Board    3.3V   GND   A0       D11   D10
//
// A model can run for most of a second, so sampling must not wait for it. Here it has a task of its own,
// which needs FreeRTOS: the ESP32 and Adafruit nRF52 cores include it. On another board, call takeSample()
// from a timer's interrupt instead.

#include <Arduino.h>
#include <ecg_engine.h>
#include <stdio.h>

const uint8_t ECG_PIN = A0;
const uint8_t LEAD_OFF_PLUS_PIN = 10;
const uint8_t LEAD_OFF_MINUS_PIN = 11;

// A whole number of the scheduler's ticks: 250 Hz where it has 1000 a second, and 256 Hz where it has 1024.
const uint32_t TICKS_PER_SAMPLE = configTICK_RATE_HZ / 250;
const uint32_t QUEUE_LENGTH = 512;  // a power of two; two seconds
const uint32_t STATUS_SAMPLES = 256;  // about a second
const int16_t LEAD_OFF = -1;

// takeSample() alone writes the queue and `taken`. If analysis falls behind, the oldest samples are lost.
static volatile int16_t queue[QUEUE_LENGTH];
static volatile uint32_t taken = 0;
static ecg_engine engine;

static void takeSample() {
  const bool isOff = digitalRead(LEAD_OFF_PLUS_PIN) || digitalRead(LEAD_OFF_MINUS_PIN);
  queue[taken % QUEUE_LENGTH] = isOff ? LEAD_OFF : analogRead(ECG_PIN);
  taken = taken + 1;
}

static void sampleForever(void *) {
  for (TickType_t last = xTaskGetTickCount();; takeSample()) vTaskDelayUntil(&last, TICKS_PER_SAMPLE);
}

static void sendEvent(void *, const ecg_event *event) {
  char line[ECG_JSON_SIZE];
  ecg_event_json(event, line);
  Serial.println(line);
}

// A still heart or a loose lead gives no events for a long time, so the listener needs a sign of life.
static void sendStatus() {
  static uint64_t ticks = 0;
  ticks += STATUS_SAMPLES * TICKS_PER_SAMPLE;
  char line[48];
  snprintf(line, sizeof line, "{\"type\": \"status\", \"time\": %lu}", (unsigned long)(ticks / configTICK_RATE_HZ));
  Serial.println(line);
}

static void analyseForever(void *) {
  for (uint32_t analysed = 0;; analysed++) {
    while (analysed == taken) vTaskDelay(TICKS_PER_SAMPLE);
    const ecg_sample sample = queue[analysed % QUEUE_LENGTH];
    if (taken - analysed >= QUEUE_LENGTH) {
      ecg_engine_skip(&engine, 1, ECG_GAP);
    } else if (sample == LEAD_OFF) {
      ecg_engine_skip(&engine, 1, ECG_LEAD_OFF);
    } else {
      ecg_engine_push(&engine, &sample, 1);
    }
    if ((analysed + 1) % STATUS_SAMPLES == 0) sendStatus();
  }
}

void setup() {
  Serial.begin(115200);
  pinMode(LEAD_OFF_PLUS_PIN, INPUT);
  pinMode(LEAD_OFF_MINUS_PIN, INPUT);
  analogReadResolution(12);

  ecg_settings settings = {};
  settings.sampling_rate = configTICK_RATE_HZ;
  settings.seconds = TICKS_PER_SAMPLE;
  settings.on_event = sendEvent;
  if (const char *fault = ecg_engine_init(&engine, &settings, &ecg_exported_models)) {
    Serial.println(fault);
    return;
  }
  // A stack is given in units of StackType_t. The task of loop() has too small a one on some boards.
  xTaskCreate(analyseForever, "analyse", 8192 / sizeof(StackType_t), nullptr, 1, nullptr);
  xTaskCreate(sampleForever, "sample", 2048 / sizeof(StackType_t), nullptr, 3, nullptr);
}

void loop() { delay(1000); }

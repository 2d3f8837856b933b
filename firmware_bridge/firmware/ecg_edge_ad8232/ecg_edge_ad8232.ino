// An AD8232 front-end for `ecg-edge monitor`, on an Arduino Uno, Nano, Mega, Leonardo or Pro Mini.
//
// While electrodes are on a person, everything wired to this board must run on a battery or sit behind
// medical isolation. That includes the computer at the other end of the USB cable.
//
//   AD8232   3.3V   GND   OUTPUT   LO-   LO+
//   Arduino  3.3V   GND   A0       D11   D10
//
// Frame: EC D6, type, payload length, payload, CRC-32 of all before it; integers are little-endian.

#include <Arduino.h>
#include <util/atomic.h>

const uint16_t SAMPLE_HZ = 360;
const uint32_t BAUD = 115200;
const uint8_t ECG_PIN = A0;
const uint8_t LEAD_OFF_PLUS_PIN = 10;
const uint8_t LEAD_OFF_MINUS_PIN = 11;
const uint16_t REFERENCE_MILLIVOLTS = 5000;  // the board's supply: 3300 on a 3.3 V board
const uint16_t AMPLIFIER_GAIN = 1100;        // nominal, so amplitudes are approximate

const uint8_t SAMPLES_PER_FRAME = 4;  // the host bridges one lost frame, 11 ms, without a gap
const uint8_t QUEUE_FRAMES = 16;
const uint8_t TYPE_SAMPLES = 1;
const uint8_t TYPE_SETTINGS = 2;
const int16_t AMPLIFIER_REST_COUNTS = 1650UL * 1024 / REFERENCE_MILLIVOLTS;  // half of its 3.3 V

static_assert(F_CPU / SAMPLE_HZ <= 65535, "Timer 1 runs undivided: choose a higher SAMPLE_HZ");

struct __attribute__((packed)) Samples {
  uint32_t first;    // the number of values[0], counted from reset
  uint8_t lead_off;  // bit 0: LO+, bit 1: LO-, at any of these samples
  int16_t values[SAMPLES_PER_FRAME];
};

struct Settings {
  uint32_t millihertz;
  uint32_t picovolts_per_count;
};

// The interrupt fills queue[head]; loop() sends queue[tail].
static Samples queue[QUEUE_FRAMES];
static volatile uint8_t head = 0;
static volatile uint8_t tail = 0;

ISR(TIMER1_COMPA_vect) {
  static uint32_t number = 0;
  static uint16_t surplus_cycles = 0;

  // The clock is no multiple of the rate, so some periods are one cycle longer and the mean is exact.
  surplus_cycles += F_CPU % SAMPLE_HZ;
  const bool longer = surplus_cycles >= SAMPLE_HZ;
  if (longer) surplus_cycles -= SAMPLE_HZ;
  OCR1A = F_CPU / SAMPLE_HZ - 1 + longer;

  const int16_t value = analogRead(ECG_PIN) - AMPLIFIER_REST_COUNTS;  // 112 us; the UART can wait
  Samples &frame = queue[head];
  const uint8_t slot = number % SAMPLES_PER_FRAME;
  if (slot == 0) {
    frame.first = number;
    frame.lead_off = 0;
  }
  frame.values[slot] = value;
  frame.lead_off |= digitalRead(LEAD_OFF_PLUS_PIN) | digitalRead(LEAD_OFF_MINUS_PIN) << 1;
  number++;

  // With the queue full this frame is overwritten, and the host sees the jump in the numbers.
  const uint8_t next = (head + 1) % QUEUE_FRAMES;
  if (slot == SAMPLES_PER_FRAME - 1 && next != tail) head = next;
}

static uint32_t send_bytes(const void *data, uint8_t length, uint32_t crc) {
  const uint8_t *bytes = static_cast<const uint8_t *>(data);
  Serial.write(bytes, length);
  for (uint8_t i = 0; i < length; i++) {
    crc ^= bytes[i];
    for (uint8_t bit = 0; bit < 8; bit++) crc = (crc >> 1) ^ (crc & 1 ? 0xEDB88320UL : 0);
  }
  return crc;
}

static void send_frame(uint8_t type, const void *payload, uint8_t length) {
  const uint8_t header[] = {0xEC, 0xD6, type, length};
  const uint32_t crc = ~send_bytes(payload, length, send_bytes(header, sizeof header, 0xFFFFFFFFUL));
  Serial.write(reinterpret_cast<const uint8_t *>(&crc), sizeof crc);
}

void setup() {
  pinMode(LEAD_OFF_PLUS_PIN, INPUT);
  pinMode(LEAD_OFF_MINUS_PIN, INPUT);
  Serial.begin(BAUD);
  ATOMIC_BLOCK(ATOMIC_RESTORESTATE) {
    TCCR1A = 0;
    TCCR1B = _BV(WGM12) | _BV(CS10);  // clear on compare, no prescaler
    OCR1A = F_CPU / SAMPLE_HZ - 1;
    TCNT1 = 0;
    TIFR1 = _BV(OCF1A);
    TIMSK1 = _BV(OCIE1A);
  }
}

void loop() {
  static uint8_t frames_until_settings = 0;
  if (tail == head) return;

  // Twice a second, so that a host which joins late soon knows the rate and the scale.
  if (frames_until_settings == 0) {
    const Settings settings = {SAMPLE_HZ * 1000UL, REFERENCE_MILLIVOLTS * 1000000000ULL / 1024 / AMPLIFIER_GAIN};
    send_frame(TYPE_SETTINGS, &settings, sizeof settings);
    frames_until_settings = SAMPLE_HZ / SAMPLES_PER_FRAME / 2;
  }
  frames_until_settings--;

  Samples frame;
  ATOMIC_BLOCK(ATOMIC_RESTORESTATE) {
    frame = queue[tail];
    tail = (tail + 1) % QUEUE_FRAMES;
  }
  send_frame(TYPE_SAMPLES, &frame, sizeof frame);
}

// A tile made of a chain of 74HC595 shift registers. Describe yours in irs_config.h.
// The first element is QA of the register nearest the Arduino. docs/reference/firmware.md has the wiring.
#include <Arduino.h>

#include "irs_protocol.h"

// In turn: trigger in, sync out, /OE, RCLK, the first register's SER, and SRCLK.
#if defined(IRS_PINS)
#elif defined(CONFIG_IDF_TARGET_ESP32)
#define IRS_PINS 27, 26, 25, 22, 23, 18  // clear of its flash, its UART and its strapping pins
#elif defined(ESP32) || defined(ESP8266)
#error "Some of the usual pins belong to this chip's flash. Define IRS_PINS in irs_config.h."
#else
#define IRS_PINS 2, 3, 9, 10, 11, 12  // not 13, which the boot loader blinks
#endif

constexpr uint8_t PINS[] = {IRS_PINS};
static_assert(sizeof PINS == 6, "IRS_PINS takes six pins");
const uint8_t TRIGGER_PIN = PINS[0], SYNC_PIN = PINS[1], ENABLE_PIN = PINS[2];
const uint8_t LATCH_PIN = PINS[3], DATA_PIN = PINS[4], CLOCK_PIN = PINS[5];

#ifndef IRAM_ATTR  // where Espressif's chips keep an interrupt's code
#define IRAM_ATTR
#endif

const unsigned long BAUD = 115200;
const unsigned int SETTLE_US = 10;  // from the latch to the sync pulse and the confirmation
const unsigned int SYNC_US = 10;
const uint32_t LONGEST_PERIOD_US = 60000000;
const uint32_t STEP_US = 80;  // of a timed step, apart from shifting; about 70 at 16 MHz

static volatile uint8_t triggers;  // counted by the interrupt alone, so reading needs no lock
static uint8_t steps;
static irs_timer timer;

void irs_port_send(const uint8_t *bytes, size_t count) { Serial.write(bytes, count); }

// The bit that goes in last stays nearest, so the pattern goes in backwards.
static void shift(const uint8_t *pattern, size_t count) {
#ifdef __AVR__  // ten times quicker than shiftOut
  volatile uint8_t *data = portOutputRegister(digitalPinToPort(DATA_PIN));
  volatile uint8_t *clock = portOutputRegister(digitalPinToPort(CLOCK_PIN));
  const uint8_t dataBit = digitalPinToBitMask(DATA_PIN), clockBit = digitalPinToBitMask(CLOCK_PIN);
  while (count--) {
    for (uint8_t bits = pattern[count], left = 8; left; left--, bits = uint8_t(bits >> 1)) {
      *data = uint8_t(bits & 1 ? *data | dataBit : *data & ~dataBit);
      const uint8_t clockLow = *clock;
      *clock = uint8_t(clockLow | clockBit);
      *clock = clockLow;
    }
  }
#else
  while (count--) shiftOut(DATA_PIN, CLOCK_PIN, LSBFIRST, pattern[count]);
#endif
}

// The shift at boot is timed, so the shortest period suits any chain, clock and compiler.
// Steps may take half of the processor's time. The other half is for the host's frames.
void irs_port_shift(const uint8_t *pattern, size_t count) {
  if (timer.shortest_us) return shift(pattern, count);
  const uint32_t started = micros();
  shift(pattern, count);
  const uint32_t neededUs = 2 * (micros() - started + STEP_US);
  timer.shortest_us = (neededUs + 49) / 50 * 50;  // a round number, which varies less between boots
}

void irs_port_latch() {
  digitalWrite(LATCH_PIN, HIGH);
  digitalWrite(LATCH_PIN, LOW);
  digitalWrite(ENABLE_PIN, LOW);
  delayMicroseconds(SETTLE_US);
  digitalWrite(SYNC_PIN, HIGH);
  delayMicroseconds(SYNC_US);
  digitalWrite(SYNC_PIN, LOW);
}

#if defined(__AVR__) && defined(TIMSK1) && F_CPU % 1000000 == 0 && !defined(IRS_POLLED_TIMER)
// Timer1 counts clock cycles, and starts from 0 at each interrupt, so errors do not add up.
// A period that exceeds its 16 bits is counted in several laps.
const uint16_t CYCLES_PER_US = F_CPU / 1000000;
// Another interrupt can delay the timer's by about 100 cycles. So a step always waits until this
// count before it latches, which removes that jitter.
const uint16_t LATCH_AT_CYCLES = 224;
const uint16_t LATE_AT_CYCLES = LATCH_AT_CYCLES + 10 * CYCLES_PER_US;

static volatile uint32_t periodCycles, cyclesToStep;
static volatile bool loading;

// Interrupts are off on entry. At 16 MHz, they stay off for less than the time of a serial byte.
static void beginLap() {
  uint32_t left = cyclesToStep;
  const bool isDue = !left, canLatch = isDue && !loading;
  if (isDue) {
    if (loading || TCNT1 > LATE_AT_CYCLES) irs_timer_missed();
    left = periodCycles;
  }
  if (canLatch) {
    while (TCNT1 < LATCH_AT_CYCLES) {}
    irs_port_latch();
  }
  const uint16_t lap = left > 0xFFFF ? 0x8000 : uint16_t(left);  // so the last lap is never short
  OCR1A = lap - 1;
  cyclesToStep = left - lap;
  if (canLatch) {
    loading = true;
    interrupts();  // serial bytes, and further laps, must get through while the chain is shifted
    irs_timer_latched();
    noInterrupts();
    loading = false;
  }
}

ISR(TIMER1_COMPA_vect) { beginLap(); }

static void startTimer(uint32_t periodUs) {
  periodCycles = periodUs * CYCLES_PER_US;
  cyclesToStep = 0;
  noInterrupts();
  TCCR1B = 0;
  TCCR1A = 0;
  OCR1A = 0xFFFF;
  TCCR1B = _BV(WGM12) | _BV(CS10);  // clear on a match with OCR1A, without a prescaler
  TCNT1 = 0;
  TIFR1 = _BV(OCF1A);
  TIMSK1 = _BV(OCIE1A);
  beginLap();
  interrupts();
}

// The main loop calls this, so no step is under way.
static void stopTimer() {
  noInterrupts();
  TIMSK1 = 0;
  interrupts();
}

static void pollTimer() {}
#else
// The main loop watches the clock. A frame from the host can therefore delay a step.
static uint32_t runningPeriodUs, lastStepUs;

static void pollTimer() {
  if (!runningPeriodUs) return;
  const uint32_t waitedUs = micros() - lastStepUs;
  if (waitedUs < runningPeriodUs) return;
  irs_port_latch();
  if (waitedUs - runningPeriodUs > runningPeriodUs / 2) irs_timer_missed();
  lastStepUs += waitedUs - waitedUs % runningPeriodUs;
  irs_timer_latched();
}

static void startTimer(uint32_t periodUs) {
  runningPeriodUs = periodUs;
  lastStepUs = micros() - periodUs;
  pollTimer();
}

static void stopTimer() { runningPeriodUs = 0; }
#endif

static void IRAM_ATTR onTrigger() { triggers = uint8_t(triggers + 1); }

void setup() {
  digitalWrite(ENABLE_PIN, HIGH);  // the registers hold noise until the first latch
  const uint8_t outputs[] = {ENABLE_PIN, LATCH_PIN, DATA_PIN, CLOCK_PIN, SYNC_PIN};
  for (uint8_t pin : outputs) pinMode(pin, OUTPUT);
  digitalWrite(ENABLE_PIN, HIGH);  // an ESP32 ignores a write before pinMode
  pinMode(TRIGGER_PIN, INPUT_PULLUP);
  Serial.begin(BAUD);
  irs_boot();
  timer.longest_us = LONGEST_PERIOD_US;
  timer.start = startTimer;
  timer.stop = stopTimer;
  irs_use_timer(&timer);
  attachInterrupt(digitalPinToInterrupt(TRIGGER_PIN), onTrigger, FALLING);
}

void loop() {
  pollTimer();
  if (steps != triggers) {
    steps++;
    irs_step();
  }
  if (Serial.available()) irs_receive(uint8_t(Serial.read()));
}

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

static volatile uint8_t triggers;  // counted by the interrupt alone, so reading needs no lock
static uint8_t steps;

void irs_port_send(const uint8_t *bytes, size_t count) { Serial.write(bytes, count); }

// The bit that goes in last stays nearest, so the pattern goes in backwards.
void irs_port_shift(const uint8_t *pattern, size_t count) {
#ifdef __AVR__  // ten times quicker than shiftOut
  volatile uint8_t *data = portOutputRegister(digitalPinToPort(DATA_PIN));
  volatile uint8_t *clock = portOutputRegister(digitalPinToPort(CLOCK_PIN));
  const uint8_t dataBit = digitalPinToBitMask(DATA_PIN), clockBit = digitalPinToBitMask(CLOCK_PIN);
  while (count--) {
    for (uint8_t mask = 1; mask; mask = uint8_t(mask << 1)) {
      *data = uint8_t(pattern[count] & mask ? *data | dataBit : *data & ~dataBit);
      *clock = uint8_t(*clock | clockBit);
      *clock = uint8_t(*clock & ~clockBit);
    }
  }
#else
  while (count--) shiftOut(DATA_PIN, CLOCK_PIN, LSBFIRST, pattern[count]);
#endif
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

static void IRAM_ATTR onTrigger() { triggers = uint8_t(triggers + 1); }

void setup() {
  digitalWrite(ENABLE_PIN, HIGH);  // the registers hold noise until the first latch
  const uint8_t outputs[] = {ENABLE_PIN, LATCH_PIN, DATA_PIN, CLOCK_PIN, SYNC_PIN};
  for (uint8_t pin : outputs) pinMode(pin, OUTPUT);
  digitalWrite(ENABLE_PIN, HIGH);  // an ESP32 ignores a write before pinMode
  pinMode(TRIGGER_PIN, INPUT_PULLUP);
  Serial.begin(BAUD);
  irs_boot();
  attachInterrupt(digitalPinToInterrupt(TRIGGER_PIN), onTrigger, FALLING);
}

void loop() {
  if (steps != triggers) {
    steps++;
    irs_step();
  }
  if (Serial.available()) irs_receive(uint8_t(Serial.read()));
}

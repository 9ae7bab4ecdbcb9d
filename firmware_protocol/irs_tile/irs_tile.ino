// A tile made of a chain of 74HC595 shift registers. Describe yours in irs_config.h.
// The first element is QA of the register nearest the Arduino. docs/firmware.md has the wiring.
#include <Arduino.h>

#include "irs_protocol.h"

const uint8_t TRIGGER_PIN = 2;  // in: a falling edge steps the stored codebook
const uint8_t SYNC_PIN = 3;     // out: a pulse after each latch
const uint8_t ENABLE_PIN = 9;   // to /OE
const uint8_t LATCH_PIN = 10;   // to RCLK
const uint8_t DATA_PIN = 11;    // to the first register's SER
const uint8_t CLOCK_PIN = 12;   // to SRCLK; not 13, which the boot loader blinks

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

static void onTrigger() { triggers = uint8_t(triggers + 1); }

void setup() {
  digitalWrite(ENABLE_PIN, HIGH);  // the registers hold noise until the first latch
  const uint8_t outputs[] = {ENABLE_PIN, LATCH_PIN, DATA_PIN, CLOCK_PIN, SYNC_PIN};
  for (uint8_t pin : outputs) pinMode(pin, OUTPUT);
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

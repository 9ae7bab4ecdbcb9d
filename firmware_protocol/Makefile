# make sketch | flash PORT=/dev/ttyACM0 | host | board | fuzz
# TILE="-DIRS_ROWS=8 ..." overrides irs_config.h. Every target builds afresh, into OUT.
OUT ?= build
# Tried in turn: the boot loader of an Uno or a new Nano, then that of an old Nano.
BOOT_BAUDS ?= 115200 57600
ARDUINO ?= /usr/share/arduino/hardware/arduino/avr
WARNINGS = -Wall -Wextra -Wconversion -Werror
SANITIZERS = -g -O1 -fsanitize=address,undefined -fno-sanitize-recover=all
CORE = $(ARDUINO)/cores/arduino
AVR = -mmcu=atmega328p -DF_CPU=16000000L -DARDUINO=10807 -DARDUINO_AVR_UNO -DARDUINO_ARCH_AVR \
      -Os -ffunction-sections -fdata-sections -I$(CORE) -I$(ARDUINO)/variants/standard
AVR_CXX = -std=gnu++11 -fno-exceptions -fno-threadsafe-statics
CORE_FILES = wiring.c wiring_digital.c WInterrupts.c hooks.c \
             main.cpp HardwareSerial.cpp HardwareSerial0.cpp Print.cpp abi.cpp

.PHONY: sketch flash host board fuzz

sketch: $(CORE_FILES:%=$(OUT)/core/%.o)
	avr-gcc $(AVR) -std=c99 -pedantic $(WARNINGS) $(TILE) -c irs_tile/irs_protocol.c -o $(OUT)/protocol.o
	avr-g++ $(AVR) $(AVR_CXX) $(WARNINGS) $(TILE) -x c++ -c irs_tile/irs_tile.ino -o $(OUT)/sketch.o
	avr-gcc $(AVR) -Wl,--gc-sections $(OUT)/sketch.o $(OUT)/protocol.o $^ -o $(OUT)/irs_tile.elf
	avr-objcopy -O ihex -R .eeprom $(OUT)/irs_tile.elf $(OUT)/irs_tile.hex
	@avr-size $(OUT)/irs_tile.elf | awk 'NR == 2 { \
	    print "flash", $$1 + $$2, "RAM", $$2 + $$3; \
	    if ($$2 + $$3 > 1792) { print "Too little RAM is left for the stack: lower IRS_SLOTS."; exit 1 } }'

flash: sketch
	$(if $(PORT),,$(error Give the board's port, as in PORT=/dev/ttyACM0))
	for baud in $(BOOT_BAUDS); do \
	    avrdude -p atmega328p -c arduino -P $(PORT) -b $$baud -U flash:w:$(OUT)/irs_tile.hex:i && exit; \
	done; exit 1

host: | $(OUT)/core
	$(CC) -std=c99 -pedantic -D_GNU_SOURCE $(WARNINGS) $(SANITIZERS) -DIRS_SIMULATED=1 $(TILE) -Iirs_tile \
	    host/pty_port.c irs_tile/irs_protocol.c -o $(OUT)/pty_port

board: | $(OUT)/core
	$(CC) -std=gnu99 -O2 -D_GNU_SOURCE $(WARNINGS) host/avr_board.c -lsimavr -o $(OUT)/avr_board

fuzz: | $(OUT)/core
	clang -std=c99 $(WARNINGS) $(SANITIZERS) -fsanitize=fuzzer $(TILE) -Iirs_tile \
	    host/fuzz_port.c irs_tile/irs_protocol.c -o $(OUT)/fuzz_port

$(OUT)/core/%.c.o: $(CORE)/%.c | $(OUT)/core
	avr-gcc $(AVR) -std=gnu11 -w -c $< -o $@

$(OUT)/core/%.cpp.o: $(CORE)/%.cpp | $(OUT)/core
	avr-g++ $(AVR) $(AVR_CXX) -w -c $< -o $@

$(OUT)/core:
	mkdir -p $@

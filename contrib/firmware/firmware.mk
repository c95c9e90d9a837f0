# The pool in Cortex-M firmware. In an empty folder: make -f PATH/TO/firmware.mk [CPU=...] [run]
here := $(dir $(lastword $(MAKEFILE_LIST)))
top := $(here)../..

CPU = cortex-m0
# QEMU's board for `run`: microbit has a Cortex-M0, mps2-an385 an M3, and mps2-an386 an M4.
BOARD = microbit

TARGET_CC = arm-none-eabi-gcc -mcpu=$(CPU) -mthumb
TARGET_CFLAGS = -std=c11 -Os -ffreestanding -ffunction-sections -Wall -Wextra -I$(top)/include

# All that firmware needs of tmmalloc, with the headers beside them and in include/tmmalloc.
pool = tlsf.o pool.o

vpath %.c $(here) $(top)/src/pool
vpath %.S $(here)

firmware.elf: $(pool) main.o string.o startup.o
	$(TARGET_CC) -nostdlib -T $(here)memory.ld -Wl,--gc-sections -o $@ $^ -lgcc

%.o: %.c
	$(TARGET_CC) $(TARGET_CFLAGS) -c -o $@ $<

%.o: %.S
	$(TARGET_CC) -c -o $@ $<

.PHONY: run size
run: firmware.elf
	qemu-system-arm -M $(BOARD) -nodefaults -nic none -display none -semihosting -kernel $<

# The pool's code: all of it, and what is left for firmware that only creates, allocates and frees.
size: $(pool)
	$(TARGET_CC) -nostdlib -r -o all.o $^
	$(TARGET_CC) -nostdlib -r -o least.o $^ \
	    -Wl,--gc-sections,-u,tm_pool_create,-u,tm_pool_alloc,-u,tm_pool_free
	arm-none-eabi-size all.o least.o

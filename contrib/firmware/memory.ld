/* 64 KiB of flash and 8 KiB of RAM, where most Cortex-M parts have them. */
MEMORY {
    flash (rx) : ORIGIN = 0, LENGTH = 64K
    ram (rw) : ORIGIN = 0x20000000, LENGTH = 8K
}
ENTRY(reset)
stack_top = ORIGIN(ram) + LENGTH(ram);

SECTIONS {
    .text : { KEEP(*(.vectors)) *(.text*) *(.rodata*) } > flash
    .data : { *(.data*) } > ram AT > flash
    .bss : { bss_start = .; *(.bss*) } > ram
}
bss_bytes = SIZEOF(.bss);
ASSERT(SIZEOF(.data) == 0, "startup.S does not copy initialised data")

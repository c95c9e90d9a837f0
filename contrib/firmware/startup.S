/* startup.S: reset, faults, and text and exit through the debugger (Arm semihosting). */
    .syntax unified
    .thumb

    .equ SYS_WRITE0, 0x04
    .equ SYS_EXIT, 0x18
    .equ EXIT_NORMALLY, 0x20026
    .equ EXIT_WITH_ERROR, 0x20023

    .section .vectors, "a"
    .word stack_top, reset, fault, fault /* the last two: NMI and hard fault */

    .text
    .global reset, board_print

    .thumb_func
reset:
    ldr r0, =bss_start
    movs r1, #0
    ldr r2, =bss_bytes
    bl memset
    bl main
    ldr r1, =EXIT_NORMALLY
    cmp r0, #0
    beq exit
    .thumb_func
fault:
    ldr r1, =EXIT_WITH_ERROR
exit:
    movs r0, #SYS_EXIT
    bkpt 0xab
    b .

    .thumb_func
board_print:
    movs r1, r0
    movs r0, #SYS_WRITE0
    bkpt 0xab
    bx lr

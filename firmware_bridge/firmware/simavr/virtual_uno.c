/* An Uno in simavr with an AD8232 on its pins.
 *
 *   virtual_uno FIRMWARE.elf < INPUT > UART
 *
 * Each line of the input holds for one millisecond: the millivolts on A0, then 1 if the leads are off.
 * The simulation ends with the input. */
#include <stdio.h>
#include <unistd.h>

#include <avr_adc.h>
#include <avr_ioport.h>
#include <avr_uart.h>
#include <sim_avr.h>
#include <sim_elf.h>

enum { CLOCK_HZ = 16000000, SUPPLY_MILLIVOLTS = 5000, LEAD_OFF_PLUS_BIT = 2, LEAD_OFF_MINUS_BIT = 3 };

static void on_uart_byte(avr_irq_t *irq, uint32_t byte, void *uart) {
    (void)irq;
    fputc((int)byte, uart);
}

int main(int argc, char **argv) {
    static elf_firmware_t firmware;
    /* simavr prints its own messages on standard output. */
    FILE *uart = fdopen(dup(STDOUT_FILENO), "wb");
    dup2(STDERR_FILENO, STDOUT_FILENO);
    if (argc != 2 || !uart || elf_read_firmware(argv[1], &firmware) != 0) {
        fputs("usage: virtual_uno FIRMWARE.elf < INPUT > UART\n", stderr);
        return 2;
    }
    avr_t *avr = avr_make_mcu_by_name("atmega328p");
    avr_init(avr);
    firmware.frequency = CLOCK_HZ;
    firmware.vcc = firmware.avcc = firmware.aref = SUPPLY_MILLIVOLTS;
    avr_load_firmware(avr, &firmware);

    uint32_t no_echo_or_sleep = 0;
    avr_ioctl(avr, AVR_IOCTL_UART_SET_FLAGS('0'), &no_echo_or_sleep);
    avr_irq_register_notify(avr_io_getirq(avr, AVR_IOCTL_UART_GETIRQ('0'), UART_IRQ_OUTPUT), on_uart_byte, uart);
    avr_irq_t *ecg = avr_io_getirq(avr, AVR_IOCTL_ADC_GETIRQ, ADC_IRQ_ADC0);
    avr_irq_t *plus = avr_io_getirq(avr, AVR_IOCTL_IOPORT_GETIRQ('B'), LEAD_OFF_PLUS_BIT);
    avr_irq_t *minus = avr_io_getirq(avr, AVR_IOCTL_IOPORT_GETIRQ('B'), LEAD_OFF_MINUS_BIT);

    unsigned millivolts, lead_off;
    for (avr_cycle_count_t until = CLOCK_HZ / 1000; scanf("%u %u", &millivolts, &lead_off) == 2;
         until += CLOCK_HZ / 1000) {
        avr_raise_irq(ecg, millivolts);
        avr_raise_irq(plus, lead_off);
        avr_raise_irq(minus, lead_off);
        while (avr->cycle < until) {
            const int state = avr_run(avr);
            if (state == cpu_Done || state == cpu_Crashed) {
                fputs("the firmware stopped\n", stderr);
                return 1;
            }
        }
        fflush(uart);
    }
    return 0;
}

/* Times liquid-dsp's uncoded OFDM modem for modem.py: 64 subcarriers, prefix 16, 64-QAM, CRC-32.
 * Prints the CPU seconds to send, those to receive, the samples, and the share of frames that passed. */
#include <complex.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

#include <liquid/liquid.h>

enum { SUBCARRIERS = 64, PREFIX = 16, SYMBOL = SUBCARRIERS + PREFIX };
enum { FRAMES = 10, PAYLOAD_BYTES = 16000, MAX_SAMPLES = 1000000 }; /* about 500 symbols a frame */

static unsigned char header[8], payload[PAYLOAD_BYTES];
static float complex samples[MAX_SAMPLES];

static int count_frame(unsigned char *header, int header_valid, unsigned char *payload, unsigned int size,
                       int payload_valid, framesyncstats_s stats, void *passed) {
    *(int *)passed += header_valid && payload_valid;
    return 0;
}

static unsigned transmit(ofdmflexframegen generator) {
    unsigned count = 0;
    for (int frame = 0; frame < FRAMES; frame++) {
        ofdmflexframegen_assemble(generator, header, payload, PAYLOAD_BYTES);
        for (int done = 0; !done && count + SYMBOL <= MAX_SAMPLES; count += SYMBOL)
            done = ofdmflexframegen_write(generator, samples + count, SYMBOL);
    }
    return count;
}

static double seconds_since(clock_t start) { return (double)(clock() - start) / CLOCKS_PER_SEC; }

int main(void) {
    ofdmflexframegenprops_s properties;
    ofdmflexframegenprops_init_default(&properties);
    properties.check = LIQUID_CRC_32;
    properties.fec0 = properties.fec1 = LIQUID_FEC_NONE;
    properties.mod_scheme = LIQUID_MODEM_QAM64;
    int passed = 0;
    ofdmflexframegen generator = ofdmflexframegen_create(SUBCARRIERS, PREFIX, 0, NULL, &properties);
    ofdmflexframesync receiver = ofdmflexframesync_create(SUBCARRIERS, PREFIX, 0, NULL, count_frame, &passed);
    for (int at = 0; at < PAYLOAD_BYTES; at++) payload[at] = rand() & 255;

    /* An untimed pass sizes liquid's buffers and touches ours. Without a code it needs a clean channel. */
    ofdmflexframesync_execute(receiver, samples, transmit(generator));
    passed = 0;

    clock_t start = clock();
    unsigned count = transmit(generator);
    double transmit_s = seconds_since(start);
    start = clock();
    ofdmflexframesync_execute(receiver, samples, count);
    double receive_s = seconds_since(start);

    printf("%g %g %u %g\n", transmit_s, receive_s, count, (double)passed / FRAMES);
    ofdmflexframegen_destroy(generator);
    ofdmflexframesync_destroy(receiver);
    return 0;
}

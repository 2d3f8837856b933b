/* The least program that runs the core, with all the state that it needs. It is linked to be measured. */
#include "ecg_core.h"

static ecg_core core;
static ecg_output output;

/* For beat segmentation, which a caller runs on its own record of the latest output. */
ecg_segmenter segmenter;
ecg_segment segment;
int32_t around_beat[ECG_SEGMENT_BEFORE + ECG_SEGMENT_AFTER];

volatile int32_t adc_reading;
volatile int beats_found;

int main(void) {
    if (!ecg_core_init(&core, 250, 360)) return 1;
    for (;;) {
        const int32_t sample = adc_reading;
        for (size_t used = 0; used < 1;) {
            used += ecg_core_push(&core, &sample, 1, &output);
            beats_found += output.beat_count;
        }
    }
}

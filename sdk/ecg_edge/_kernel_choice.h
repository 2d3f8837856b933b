/* For the Python bindings: the kernels that a new engine or model gets. */
#ifndef ECG_KERNEL_CHOICE_H
#define ECG_KERNEL_CHOICE_H

#include <stdlib.h>
#include <string.h>

#include "core/models/ecg_graph.h"

static inline ecg_kernels chosen_kernels(void) {
    const char *no_avx512 = getenv("ECG_EDGE_NO_AVX512");
    return no_avx512 && !strcmp(no_avx512, "1") ? ecg_kernels_without_avx512() : ecg_fastest_kernels();
}

#endif

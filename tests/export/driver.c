/* Runs tracker.c on records from stdin. A record is a mode, an initial state, y, dt, the controls,
 * the context and any variances. For each it writes the code, whether the state is as it was, and
 * the result. */
#include <stdio.h>
#include <string.h>

#include "tracker.h"

enum { STARTS = 1, STARTS_WITH_NULL = 2, NULL_Y = 4, NULL_CONTROLS = 8, NULL_CONTEXT = 16 };

int main(void)
{
    static tracker_state state, before;
    tracker_result result;
    double record[2 + TRACKER_STATES + (1 + VARIANCES) * TRACKER_OBSERVATIONS + TRACKER_CONTROLS
        + TRACKER_CONTEXTS];
    const double *y = record + 1 + TRACKER_STATES, *dt = y + TRACKER_OBSERVATIONS;
    while (fread(record, sizeof record, 1, stdin) == 1) {
        const int mode = (int)record[0];
        double head[3] = {0, 0, 0};
        if (mode & (STARTS | STARTS_WITH_NULL))
            head[0] = tracker_start(&state, mode & STARTS ? record + 1 : NULL);
        memcpy(&before, &state, sizeof state);
#if VARIANCES
        head[1] = tracker_step_with_variance(&state, y, *dt, NULL, NULL, dt + 1, &result);
#else
        head[1] = tracker_step(&state, mode & NULL_Y ? NULL : y, *dt,
            TRACKER_CONTROLS && !(mode & NULL_CONTROLS) ? dt + 1 : NULL,
            TRACKER_CONTEXTS && !(mode & NULL_CONTEXT) ? dt + 1 + TRACKER_CONTROLS : NULL, &result);
#endif
        head[2] = !memcmp(&before, &state, sizeof state);
        fwrite(head, sizeof head, 1, stdout);
        fwrite(&result, sizeof result, 1, stdout);
    }
    return 0;
}

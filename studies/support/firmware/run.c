/* Feeds rows to tracker.c, on the desktop and on the board alike. */
#include <string.h>

#include "tracker.h"

/* A row: whether a track starts there, y, dt, the controls and the context. */
#define ROW (2 + TRACKER_OBSERVATIONS + TRACKER_CONTROLS + TRACKER_CONTEXTS)
/* A result: the code, the estimate and the covariance. */
#define RESULT (1 + TRACKER_STATES + TRACKER_STATES * TRACKER_STATES)

static tracker_state state;
static tracker_result result;

void run(const double *row, int count, double *out)
{
    for (; count > 0; count--, row += ROW, out += RESULT) {
        const double *dt = row + 1 + TRACKER_OBSERVATIONS;
        if (row[0] != 0)
            tracker_start(&state, NULL);
        out[0] = tracker_step(&state, row + 1, *dt, dt + 1, dt + 1 + TRACKER_CONTROLS, &result);
        memcpy(out + 1, result.estimate, sizeof result.estimate);
        memcpy(out + 1 + TRACKER_STATES, result.covariance, sizeof result.covariance);
    }
}

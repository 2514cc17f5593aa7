/* Looks at a supervised pool's devices, acts on their loss, and keeps status and log true. */
#pragma once

#include "tapdisk/host/supervisor.h"

/* It then repeats by the supervisor's timer. */
void pool_review(struct supervisor *supervisor);

/* For `backing_size`. A device that is cut shorter than its pool counts as lost. */
void pool_review_size(struct size_watch *watch, uint64_t size);

/* An estimate of the pool's disorder, from the last survey and from the writes since. */
#pragma once

#include "tapdisk/store/mover/work.h"

/* From 0 to 1: the part of the time of reading all volumes in order that a defrag would save. */
double disorder_estimate(const struct work *work);

/* Whether there is enough of it, or enough has been deleted, for another survey. */
bool disorder_needs_survey(const struct work *work);

/* An atomic update, which adds the breaks that the catalog has counted since to the record. */
MUST_CHECK int disorder_record_breaks(void *work);

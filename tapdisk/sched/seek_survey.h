/*
 * Finds out what scheduler_seek_bytes() is, by timing a few bursts of scattered reads and a few
 * long reads. On a hard disk that takes a sixth of a second, in turns of about 30 ms.
 */
#pragma once

#include "tapdisk/sched/scheduler.h"

/*
 * `device` is not behind the scheduler. Give a range that is mostly written: the holes of a thin
 * device are read without a seek. `done` never runs from inside the call. If a read fails, or the
 * range is shorter than 4 MiB, scheduler_knows_seek_bytes() stays false.
 */
void seek_survey_start(struct scheduler *scheduler, struct stage *device, uint64_t offset,
                       uint64_t length, struct task *done);

/*
 * What background work costs the guests, measured on their own requests. Each volume has an account
 * for its reads, one for its writes and one for its flushes. An account learns its usual slow
 * latency from requests that met no job. A request that a job has slowed costs it a few credits, or
 * 160 or more if it took twice the usual, and any other earns one. Jobs rest while a busy
 * account is in debt. So well under 1% of its requests are late, and its 99th percentile at most
 * doubles.
 *
 * An account with only a trickle of requests could be spared only by leaving the disk idle, so it
 * keeps no job waiting. Such accounts are pooled, and count once they are busy together.
 */
#pragma once

#include "tapdisk/store/calls.h"

/* Volumes beyond so many share accounts. */
#define ACCOUNTED_VOLUMES 64

enum request_class {
    CLASS_READ,
    CLASS_WRITE,
    CLASS_FLUSH,
    CLASS_COUNT,
};

struct delay_account {
    uint64_t drained_at; /* a leaky bucket of its requests */
    int64_t credit;
    uint64_t usual_latency; /* or 0, while unknown */
    uint64_t slowest[2];    /* of this sample of requests, and of the last */
    unsigned sampled;
    uint64_t unsampled; /* requests that have met jobs since the last whole sample */
};

/* It starts zeroed, but for the loop. */
struct interference {
    struct loop *loop;
    uint64_t last_request;
    unsigned requests; /* under way */
    bool is_watching;

    unsigned causes; /* turns and checkpoints under way */
    uint64_t began_at;
    uint64_t felt_until; /* by requests that came before then */
    uint64_t felt_at_most_until;

    struct delay_account accounts[ACCOUNTED_VOLUMES + 1][CLASS_COUNT]; /* the last are pooled */
};

void interference_note_request(struct interference *interference, struct request *request);

/* Ignores a request that was not noted. */
void interference_note_answer(struct interference *interference, uint64_t volume_id,
                              struct request *request);

/* Latencies are measured only while there are jobs, since that takes a look at the clock. */
void interference_watch(struct interference *interference, bool is_watching);

/* These enclose background work, and may nest. */
void interference_begin(struct interference *interference);
void interference_end(struct interference *interference);

/* Whether no guest has sent a request for a second. */
bool interference_is_idle(const struct interference *interference);
bool interference_has_busy_guests(const struct interference *interference);

enum guests_verdict {
    GUESTS_CAN_SPARE_A_TURN,
    GUESTS_ARE_FINISHING, /* none is busy, but a request is under way */
    GUESTS_NEED_REST,
};

enum guests_verdict interference_verdict(const struct interference *interference);
void interference_forgive(struct interference *interference);

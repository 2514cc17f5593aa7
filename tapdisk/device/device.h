/*
 * The last stage: a file, a block device, an NBD export or a Ceph image, locked against other
 * writers.
 *
 * Opening and closing block, so each has two halves: device_open() and device_close() belong on a
 * worker or in start-up, and device_start() and stage_close() on the loop.
 */
#pragma once

#include "common/error.h"
#include "tapdisk/stage.h"

/* Equal for two names of the same thing. */
struct device_key {
    char text[96];
};

struct device;

struct device_facts {
    const char *location;
    struct device_key identity;
    struct device_key physical; /* the disk underneath: "sda" for a file on sda2 */
    struct device_key storage;  /* the cluster that other hosts share, if it is known */
    bool cannot_flush;          /* it answers a flush, but a power cut may still undo its writes */
    bool is_preallocated;       /* a file that was given all its space beforehand */
};

/* `location` is a path, an NBD URI or "rbd:...". Fails with -EBUSY if something else has it. */
MUST_CHECK int device_open(const char *location, bool read_only, struct device **device,
                           struct error *error);
MUST_CHECK int device_start(struct device *device, struct loop *loop, struct error *error);

/* Gives up O_DIRECT, and its alignment, where there is that choice. Only before device_start(). */
void device_use_page_cache(struct device *device);

enum device_claim {
    CLAIM_SHARED,    /* a plain image, which passes from host to host as its guest migrates */
    CLAIM_SOLE,      /* a pool's device */
    CLAIM_TAKE_OVER, /* the same, after fencing whoever has it */
};

/*
 * Opening keeps out this host's other writers; this deals with other hosts, where the device can.
 * Call it before any I/O to a writable device. It blocks, and fails with -EBUSY if refused.
 */
MUST_CHECK int device_claim(struct device *device, enum device_claim how, struct error *error);

/* If the device was started, its stage must have been closed. */
void device_close(struct device *device);

/* The size that it has now, which an NBD export tells only on connecting. It blocks. */
uint64_t device_measure(struct device *device);

/* For a caller that reports failed requests itself. */
void device_silence(struct device *device);

/* After this long without an answer to some request, a device has stalled. */
#define DEVICE_STALL_SECONDS 6

enum device_presence {
    DEVICE_PRESENT,
    DEVICE_FENCED, /* another host has taken it */
    DEVICE_LOST,   /* for good, though opening it anew may succeed */
    DEVICE_GIVEN_UP,
};

/* Any thread may ask these of a started device. The seconds are the age of its oldest request. */
enum device_presence device_presence(const struct device *device);
unsigned device_silent_seconds(const struct device *device);

/* A monitored device that keeps refusing writes for that reason counts as silent too. */
bool device_lacks_room(const struct device *device);

/*
 * For an owner that asks those regularly. The device is read whenever it is idle, and once it is
 * lost, no request fails until device_give_up(). From then on every request does.
 */
void device_monitor(struct device *device);
void device_give_up(struct device *device);

/* Call it until it returns true, before closing the stage. */
MUST_CHECK bool device_end_monitoring(struct device *device);

/* Fails the requests that a hung device has, if it is of a kind that can. They may still land. */
void device_hang_up(struct device *device);

struct stage *device_stage(struct device *device);
const struct device_facts *device_facts(const struct device *device);

/* Whether `location` is a path. */
bool device_is_local(const char *location);

/* The identity that a device would have if it were opened. It blocks, and fails for an NBD URI. */
MUST_CHECK int device_identify(const char *location, struct device_key *identity,
                               struct error *error);

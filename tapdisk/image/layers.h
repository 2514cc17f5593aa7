/*
 * The devices of one plain image: the image itself, and then its parents.
 *
 * As with a device, opening and closing block, while starting and stopping belong on the loop.
 */
#pragma once

#include "tapdisk/image/inventory.h"

#define MAX_LAYERS 32

enum image_format {
    FORMAT_RAW,
    FORMAT_VHD,
};

struct layer {
    struct device *device;
    struct vhd_layout *layout; /* NULL if it is raw */

    /* Over the device, in this order; all but the last may be NULL. */
    struct stage *scheduled;
    struct stage *crossing; /* to the thread of a pool on the same disk */
    struct stage *aligned;
    struct stage *stage; /* this layer over its parents */
};

struct layers {
    /* The caller sets these. */
    enum image_format format;
    bool read_only;
    bool uses_page_cache;
    struct inventory *inventory; /* NULL in tap-ctl, whose I/O takes no turns and logs nothing */

    struct layer each[MAX_LAYERS];
    size_t count;
};

/* Call layers_close() even if it fails. */
MUST_CHECK int layers_open(struct layers *layers, const char *location, struct error *error);
MUST_CHECK int layers_start(struct layers *layers, struct loop *loop, struct error *error);
void layers_stop(struct layers *layers);
void layers_close(struct layers *layers);

/* For a format that has parents. Only the first device may be written. */
MUST_CHECK int layers_add(struct layers *layers, const char *location, struct error *error);
void layers_close_from(struct layers *layers, size_t first);

#include "tapdisk/frontend/xen/offer.h"

#include <inttypes.h>

#define OFFERED_QUEUES 4

enum {
    INFO_CDROM = 1,
    INFO_REMOVABLE = 2,
    INFO_READ_ONLY = 4,
};

void offer_features(struct xenbus_update *update, const struct xenbus_view *view)
{
    xenbus_update_add(update, "max-ring-page-order", "%d", RING_MAX_ORDER);
    xenbus_update_add(update, "max-ring-pages", "%u", RING_MAX_PAGES);
    xenbus_update_add(update, "multi-queue-max-queues", "%d", OFFERED_QUEUES);
    xenbus_update_add(update, "feature-max-indirect-segments", "%d", WIRE_INDIRECT_SEGMENTS);
    xenbus_update_add(update, "feature-persistent", "0");
    xenbus_update_add(update, "feature-flush-cache", "1");
    xenbus_update_add(update, "feature-barrier", "1");
    xenbus_update_add(update, "feature-discard", "%d", view->allows_discard);
    xenbus_update_add(update, "discard-granularity", "%d", BLOCK_BYTES);
    xenbus_update_add(update, "discard-alignment", "0");
}

void offer_disk(struct xenbus_update *update, const struct xenbus_view *view,
                const struct disk *disk)
{
    uint64_t size = disk->size;
    xenbus_update_add(update, "sectors", "%" PRIu64, size / SECTOR_BYTES);
    xenbus_update_add(update, "sector-size", "%d", SECTOR_BYTES);
    xenbus_update_add(update, "physical-sector-size", "%d",
                      size % BLOCK_BYTES == 0 ? BLOCK_BYTES : SECTOR_BYTES);
    xenbus_update_add(update, "info", "%d",
                      (view->is_cdrom ? INFO_CDROM : 0) |
                          (view->is_removable ? INFO_REMOVABLE : 0) |
                          (disk->read_only ? INFO_READ_ONLY : 0));
}

/* Finds the disk under a partition or a logical volume, from sysfs. */
#pragma once

#include "tapdisk/device/device.h"

#include <sys/stat.h>

/* What spans several disks, or none, counts as a disk of its own. */
void find_physical_disk(const struct stat *file, struct device_key *disk);

/* Returns false if there is nothing at `path`. */
bool find_disk_under(const char *path, struct device_key *disk);

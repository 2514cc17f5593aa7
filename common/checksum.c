#include "common/checksum.h"

#include <xxhash.h>

/* This one must come second. */
#include <xxh_x86dispatch.h> /* chooses the vector instructions at run time */

uint64_t checksum_keyed(const struct checksum_secret *secret, const void *data, size_t size)
{
    return XXH3_64bits_withSecret(data, size, secret->bytes, sizeof(secret->bytes));
}

uint64_t checksum_plain(const void *data, size_t size)
{
    return XXH3_64bits(data, size);
}

#include "tapdisk/image/layers.h"

#include "common/side_loops.h"
#include "tapdisk/image/aligned_stage.h"
#include "tapdisk/image/crossing.h"
#include "tapdisk/image/vhd/chain.h"
#include "tapdisk/image/vhd/vhd.h"

int layers_add(struct layers *layers, const char *location, struct error *error)
{
    struct layer *layer = &layers->each[layers->count];
    bool read_only = layers->read_only || layers->count > 0;
    int result = device_open(location, read_only, &layer->device, error);
    if (result < 0)
        return result;
    layers->count++;
    if (layers->uses_page_cache)
        device_use_page_cache(layer->device);
    if (!layers->inventory)
        device_silence(layer->device);
    return read_only ? 0 : device_claim(layer->device, CLAIM_SHARED, error);
}

int layers_open(struct layers *layers, const char *location, struct error *error)
{
    return (layers->format == FORMAT_VHD ? vhd_open_chain : layers_add)(layers, location, error);
}

static void add_vhd_stage(struct layer *layer)
{
    if (layer->stage->alignment > SECTOR_BYTES)
        layer->stage = layer->aligned = aligned_stage_new(layer->stage);
    struct stage *parent = layer->layout->type == VHD_DIFFERENCING ? layer[1].stage : NULL;
    layer->stage = vhd_stage_new(layer->stage, layer->layout, parent);
}

static int start_layer(struct layers *layers, struct layer *layer, struct loop *loop,
                       struct error *error)
{
    struct inventory *inventory = layers->inventory;
    const struct device_facts *facts = device_facts(layer->device);
    int result = !inventory ? 0
                            : inventory_check(inventory, facts->location, &facts->identity,
                                              device_stage(layer->device)->read_only, error);
    if (result < 0)
        return result;
    PAUSE_SIDE_LOOPS(loop);
    struct loop *disk_loop = inventory ? inventory_loop_for(inventory, layer->device, loop) : loop;
    result = device_start(layer->device, disk_loop, error);
    if (result < 0)
        return result;
    const char *role = layer == layers->each ? "an open image" : "the parent of an open image";
    layer->stage = device_stage(layer->device);
    if (inventory)
        layer->stage = layer->scheduled =
            scheduled_stage_new(inventory_add(inventory, layer->device, role), layer->stage);
    if (disk_loop != loop)
        layer->stage = layer->crossing = crossing_new(loop, layer->stage);
    if (layer->layout)
        add_vhd_stage(layer);
    return 0;
}

int layers_start(struct layers *layers, struct loop *loop, struct error *error)
{
    int result = 0;
    for (size_t i = layers->count; result == 0 && i-- > 0;)
        result = start_layer(layers, &layers->each[i], loop, error);
    if (result < 0)
        layers_stop(layers);
    return result;
}

void layers_stop(struct layers *layers)
{
    for (struct layer *layer = layers->each; layer < layers->each + layers->count; layer++) {
        if (!layer->stage)
            continue;
        PAUSE_SIDE_LOOPS(layer->stage->loop);
        if (layer->layout)
            stage_close(layer->stage);
        if (layer->aligned)
            stage_close(layer->aligned);
        if (layer->crossing)
            stage_close(layer->crossing);
        if (layer->scheduled) {
            stage_close(layer->scheduled);
            inventory_remove(layers->inventory, layer->device);
        }
        stage_close(device_stage(layer->device));
    }
}

void layers_close_from(struct layers *layers, size_t first)
{
    while (layers->count > first) {
        struct layer *layer = &layers->each[--layers->count];
        device_close(layer->device);
        vhd_layout_free(layer->layout);
        *layer = (struct layer){0};
    }
}

void layers_close(struct layers *layers)
{
    layers_close_from(layers, 0);
}

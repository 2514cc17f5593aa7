#include "tapdisk/control/pool_argument.h"

#include "common/json.h"

static const struct named_pool *find_or_refuse(pool_finder *find, struct volumes *volumes,
                                               struct control_call *call, json_object *arguments)
{
    struct error error;
    const struct named_pool *pool;
    const char *name = json_get_text(arguments, "pool");
    int result = find(volumes, name ? name : "", &pool, &error);
    if (result < 0)
        control_refuse(call, result, &error);
    return result < 0 ? NULL : pool;
}

const struct named_pool *open_pool_argument(struct volumes *volumes, struct control_call *call,
                                            json_object *arguments)
{
    return find_or_refuse(volumes_find_pool, volumes, call, arguments);
}

const struct named_pool *working_pool_argument(struct volumes *volumes, struct control_call *call,
                                               json_object *arguments)
{
    return find_or_refuse(volumes_find_working_pool, volumes, call, arguments);
}

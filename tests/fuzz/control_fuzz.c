/* What a client sends to the control socket. */
#include "common/run_dir.h"
#include "tests/fuzz/fuzz.h"
#include "tests/fuzz/service.h"

#include <string.h>

void fuzz_one(const uint8_t *data, size_t size)
{
    static const char status[] = "{\"command\":\"status\"}\n";
    static const char grow[] = "{\"command\":\"pool grow\",\"pool\":\"main\"}\n";
    service_converse(CONTROL_SOCKET, data, size);
    service_converse(CONTROL_SOCKET, (const uint8_t *)status, strlen(status));
    if (memmem(data, size, "shrink", strlen("shrink")))
        service_converse(CONTROL_SOCKET, (const uint8_t *)grow, strlen(grow));
    if (memmem(data, size, "volume ", strlen("volume ")) ||
        memmem(data, size, "draft ", strlen("draft ")))
        service_reset();
}

void fuzz_start(seed_sink *add_seed)
{
    /* With ' for ". */
    static const char *const requests[] = {
        "{'command':'status','meters':true}\n{'command':'policy get'}\n",
        "{'command':'volume create','volume':'main/c','size_bytes':1048576,'no_dedup':true}\n",
        "{'command':'volume clone','volume':'main/c','source':'main/a','read_only':false}\n",
        "{'command':'volume resize','volume':'main/a','size_bytes':1099511627776}\n",
        "{'command':'volume delete','volume':'main/b'}\n{'command':'volume list','pool':'main'}\n",
        "{'command':'volume resize','volume':'main/caf\\udce9','added_bytes':512}\n",
        ("{'command':'draft begin','volume':'main/d','size_bytes':512}\n"
         "{'command':'draft grow','volume':'main/d:3','size_bytes':2097152}\n"
         "{'command':'draft publish','volume':'main/d:3','size_bytes':4096}\n"),
        "{'command':'pool grow','pool':'main'}\n",
        "{'command':'pool scrub','pool':'main','start':true,'cancel':false}\n",
        "{'command':'pool defrag','pool':'main','start':true,'cancel':false}\n",
        "{'command':'pool shrink','pool':'main','start':true,'device_bytes':1048576}\n",
        "{'command':'policy set','file':'p','text':'guests: {db: {weight: 5}}'}\n",
        "{'command':'policy refused','file':'p','errors':['p:1:1: wrong']}\n",
        "{'command':'domains set','domains':[{'id':1,'name':'db'},{'id':2,'name':'\\u00e9'}]}\n",
        ("{'command':'services set','edition':1,"
         "'text':'services: {s: {share: 5%, guests: [db]}}'}\n"),
        ("{'command':'round begin','controller':'c','edition':1,"
         "'stakes':[{'storage':'n','service':'s','bytes_per_second':9}]}\n"),
        "{'command':'round usage'}\n{'command':'services get'}\n",
    };
    service_start();
    for (size_t i = 0; i < ARRAY_SIZE(requests); i++) {
        struct seed seed = {0};
        for (const char *at = requests[i]; *at; at++)
            seed_put(&seed, 1, *at == '\'' ? '"' : (uint8_t)*at);
        add_seed(seed.bytes, seed.size);
    }
}

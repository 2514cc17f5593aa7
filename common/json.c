#include "common/json.h"

#include "common/memory.h"
#include "common/utf8.h"

#include <ctype.h>
#include <json-c/json_visit.h>
#include <stdlib.h>
#include <string.h>

#define HIGH_SURROGATES 0xd800u
#define LOW_SURROGATES 0xdc00u
#define SURROGATES_END 0xe000u
#define ESCAPE_LENGTH 6

void json_release_indirect(json_object **object)
{
    json_object_put(*object);
}

json_object *json_get_member(const json_object *object, const char *key, json_type type)
{
    json_object *member = NULL;
    json_object_object_get_ex(object, key, &member);
    return json_object_is_type(member, type) ? member : NULL;
}

const char *json_get_text(const json_object *object, const char *key)
{
    json_object *member = json_get_member(object, key, json_type_string);
    const char *text = json_object_get_string(member);
    return text && strlen(text) == (size_t)json_object_get_string_len(member) ? text : NULL;
}

bool json_text_is(const json_object *object, const char *key, const char *text)
{
    const char *found = json_get_text(object, key);
    return found && text && strcmp(found, text) == 0;
}

json_object *json_find_named(const json_object *array, const char *name, size_t likely)
{
    size_t count = json_length(array);
    for (size_t i = 0; i < count; i++) {
        json_object *object = json_object_array_get_idx(array, (likely + i) % count);
        if (json_text_is(object, "name", name))
            return object;
    }
    return NULL;
}

uint64_t json_get_count(const json_object *object, const char *key)
{
    return json_object_get_uint64(json_get_member(object, key, json_type_int));
}

double json_get_fraction(const json_object *object, const char *key)
{
    return json_object_get_double(json_get_member(object, key, json_type_double));
}

bool json_get_flag(const json_object *object, const char *key)
{
    return json_object_get_boolean(json_get_member(object, key, json_type_boolean));
}

static int print_with_stray_bytes(json_object *string, struct printbuf *out, int level, int flags)
{
    (void)level;
    (void)flags;
    uint32_t code;
    printbuf_strappend(out, "\"");
    for (const char *at = json_object_get_string(string); *at;) {
        size_t length = utf8_decode(at, &code);
        if (length == 0)
            sprintbuf(out, "\\u%04x", LOW_SURROGATES + (unsigned char)*at);
        else if (code < ' ' || code == '"' || code == '\\')
            sprintbuf(out, "\\u%04x", code);
        else
            printbuf_memappend(out, at, (int)length);
        at += length ? length : 1;
    }
    return printbuf_strappend(out, "\"");
}

static json_object *keep_stray_bytes(json_object *value)
{
    if (json_object_is_type(value, json_type_string) && !is_utf8(json_object_get_string(value)))
        json_object_set_serializer(value, print_with_stray_bytes, NULL, NULL);
    return value;
}

static json_object *new_text(const char *text)
{
    return keep_stray_bytes(json_object_new_string(text));
}

static json_object *set_member(json_object *object, const char *key, json_object *member)
{
    json_object_object_add(object, key, member);
    return member;
}

void json_set_text(json_object *object, const char *key, const char *text)
{
    set_member(object, key, text ? new_text(text) : NULL);
}

void json_append_text(json_object *array, const char *text)
{
    json_object_array_add(array, text ? new_text(text) : NULL);
}

void json_set_count(json_object *object, const char *key, uint64_t count)
{
    set_member(object, key, json_object_new_uint64(count));
}

void json_set_fraction(json_object *object, const char *key, double fraction)
{
    AUTO_FREE char *text = format_string("%.3f", fraction);
    set_member(object, key, json_object_new_double_s(fraction, text));
}

void json_set_flag(json_object *object, const char *key, bool flag)
{
    set_member(object, key, json_object_new_boolean(flag));
}

json_object *json_set_object(json_object *object, const char *key)
{
    return set_member(object, key, json_object_new_object());
}

json_object *json_set_array(json_object *object, const char *key)
{
    return set_member(object, key, json_object_new_array());
}

json_object *json_append_object(json_object *array)
{
    json_object *element = json_object_new_object();
    json_object_array_add(array, element);
    return element;
}

size_t json_length(const json_object *array)
{
    return json_object_is_type(array, json_type_array) ? json_object_array_length(array) : 0;
}

const char *json_line(json_object *object)
{
    return json_object_to_json_string_ext(object,
                                          JSON_C_TO_STRING_PLAIN | JSON_C_TO_STRING_NOSLASHESCAPE);
}

/* The surrogate that is escaped at the start of `text`, or 0. */
static unsigned surrogate_at(const char *text)
{
    char digits[5] = "";
    if (text[0] != '\\' || text[1] != 'u')
        return 0;
    for (size_t i = 0; i < 4; i++) {
        if (!isxdigit((unsigned char)text[2 + i]))
            return 0;
        digits[i] = text[2 + i];
    }
    unsigned code = (unsigned)strtoul(digits, NULL, 16);
    return code >= HIGH_SURROGATES && code < SURROGATES_END ? code : 0;
}

/* One that stands for no byte becomes bytes that no name in UTF-8 has. */
static char *put_lone_surrogate(char *out, unsigned code)
{
    if (code >= LOW_SURROGATES + 0x80 && code <= LOW_SURROGATES + 0xff) {
        *out++ = (char)(code - LOW_SURROGATES);
        return out;
    }
    *out++ = (char)(0xe0 | code >> 12);
    *out++ = (char)(0x80 | (code >> 6 & 0x3f));
    *out++ = (char)(0x80 | (code & 0x3f));
    return out;
}

void json_restore_stray_bytes(char *line)
{
    char *out = line;
    for (const char *at = line; *at;) {
        unsigned code = surrogate_at(at);
        bool is_pair =
            code && code < LOW_SURROGATES && surrogate_at(at + ESCAPE_LENGTH) >= LOW_SURROGATES;
        if (code && !is_pair) {
            out = put_lone_surrogate(out, code);
            at += ESCAPE_LENGTH;
            continue;
        }
        for (int kept = is_pair ? 2 * ESCAPE_LENGTH : 1 + (*at == '\\' && at[1]); kept > 0; kept--)
            *out++ = *at++;
    }
    *out = '\0';
}

static int visit_value(json_object *value, int flags, json_object *parent, const char *key,
                       size_t *index, void *context)
{
    (void)flags;
    (void)parent;
    (void)key;
    (void)index;
    (void)context;
    keep_stray_bytes(value);
    return JSON_C_VISIT_RETURN_CONTINUE;
}

json_object *json_parse(char *line)
{
    json_restore_stray_bytes(line);
    json_object *object = json_tokener_parse(line);
    if (!is_utf8(line))
        json_c_visit(object, 0, visit_value, NULL);
    return object;
}

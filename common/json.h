/* Short forms for json-c objects. A member that is missing or of another type reads as empty. */
#pragma once

#include "common/base.h"

#include <json-c/json.h>

/* Releases the variable's object when it leaves scope. */
#define AUTO_JSON __attribute__((cleanup(json_release_indirect)))

void json_release_indirect(json_object **object);

/* NULL unless the member is a string with no NUL inside. */
const char *json_get_text(const json_object *object, const char *key);
bool json_text_is(const json_object *object, const char *key, const char *text);
uint64_t json_get_count(const json_object *object, const char *key);
double json_get_fraction(const json_object *object, const char *key);
bool json_get_flag(const json_object *object, const char *key);
json_object *json_get_member(const json_object *object, const char *key, json_type type);

/*
 * A NULL text is JSON's null. A byte that is not UTF-8 is kept, and is printed as a lone surrogate,
 * \udc80 to \udcff, as Python does with file names. So the JSON is valid, and two names stay two.
 */
void json_set_text(json_object *object, const char *key, const char *text);
void json_append_text(json_object *array, const char *text);
void json_set_count(json_object *object, const char *key, uint64_t count);
void json_set_flag(json_object *object, const char *key, bool flag);

/* From 0 to 1, printed with three decimals. */
void json_set_fraction(json_object *object, const char *key, double fraction);

/* These return the new, empty child, which its parent owns. */
json_object *json_set_object(json_object *object, const char *key);
json_object *json_set_array(json_object *object, const char *key);
json_object *json_append_object(json_object *array);

/* 0 for what is not an array. */
size_t json_length(const json_object *array);

/* The object in `array` with that "name", or NULL. The search starts at index `likely`. */
json_object *json_find_named(const json_object *array, const char *name, size_t likely);

/* With no newline in it. The object owns the text. */
const char *json_line(json_object *object);

/* Turns lone surrogates back into bytes, in place. json-c would read them all as U+FFFD. */
void json_restore_stray_bytes(char *line);

/* The reverse of json_line(). It changes `line`, and returns NULL if that is not JSON. */
json_object *json_parse(char *line);

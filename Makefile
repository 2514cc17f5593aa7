BUILD ?= build
PREFIX ?= /usr/local
CFLAGS ?= -O2 -g

WARNINGS = -Wall -Wextra -Wconversion -Wshadow -Wformat=2 -Wstrict-prototypes \
	-Wmissing-prototypes -Werror
LANGUAGE = -std=c11 -D_GNU_SOURCE -I.
LIBRARIES = -Wl,--as-needed -laio -lblkid -lcrypto -lIPSec_MB -ljson-c -lmicrohttpd -lnbd \
	-lncursesw -lssl -lsystemd -lxxhash -lyaml -lxenctrl -lxenevtchn -lxengnttab -lxenstore -lm
SANITIZERS = -O1 -g -fno-omit-frame-pointer -fsanitize=address,undefined -fno-sanitize-recover=all
JOBS := $(shell nproc)
SUBMAKE = $(MAKE) --no-print-directory -j$(JOBS)

files = $(sort $(shell find $(1) -name '$(2)' 2>/dev/null))
objects = $(patsubst %.c,$(BUILD)/obj/%.o,$(1))

PRODUCT_SOURCES := $(call files,agent common policy tapdisk,*.c)
SUPPORT_SOURCES := $(call files,tests/support,*.c)
C_TEST_SOURCES := $(call files,tests/unit tests/crash,*_test.c)
BENCH_SOURCES := $(call files,tests/bench,*_bench.c)
FUZZ_SOURCES := $(call files,tests/fuzz,*_fuzz.c)
FUZZ_MAINS = tests/fuzz/libfuzzer.c tests/fuzz/replay.c
ALL_SOURCES := $(PRODUCT_SOURCES) $(call files,tests,*.c)
ALL_HEADERS := $(call files,agent common policy tapdisk tests,*.h)

MAINS = tapdisk/main.c tapdisk/ctl/main.c agent/main.c
PROGRAMS = $(addprefix $(BUILD)/bin/,tapdisk tap-ctl tap-agent)
MAN_PAGES = $(patsubst docs/%,$(BUILD)/%,$(wildcard docs/man/*.8))
ARCHIVE = $(BUILD)/libtapstack.a
SUPPORT = $(BUILD)/libsupport.a
C_TESTS = $(patsubst %.c,$(BUILD)/%,$(C_TEST_SOURCES))
C_BENCHES = $(patsubst %.c,$(BUILD)/%,$(BENCH_SOURCES))
BENCH_TOOLS = $(addprefix $(BUILD)/tests/bench/,flash_erases slow_device ring_rounds)
FUZZ_SUPPORT = $(BUILD)/libfuzzsupport.a
FUZZ_TESTS = $(patsubst %.c,$(BUILD)/%,$(FUZZ_SOURCES))
FUZZ ?= $(patsubst tests/fuzz/%_fuzz.c,%,$(FUZZ_SOURCES))
SCRIPT_TESTS := $(call files,tests/system,*_test.py)
SCRIPT_BENCHES := $(call files,tests/bench,*_bench.py) tests/bench/xen_bench.sh
RELEASE_TESTS := $(call files,tests/release,*_test.py)
FIRST_RELEASE = fcd8524b6b89232cbd2bbc22e5eae713071a45db
RELEASED = $(BUILD)/released
CEPH_TESTS := $(call files,tests/ceph,*_test.py)
PACKAGE_TESTS := $(call files,tests/package,*_test.py)
XEN_TESTS := $(call files,tests/xen,*_test.*)

# Script tests find the programs under test through TAP_BIN_DIR.
PROVE = TAP_BIN_DIR=$(abspath $(BUILD)/bin) prove --exec '' --timer --directives --failures

.PHONY: default all test-programs test test-quick test-sanitized test-release test-long test-ceph \
	test-xen test-package bench fuzz demo demo-xen lint tidy format install deb appliance clean
.SECONDARY:
.DELETE_ON_ERROR:

default:
	@scripts/install-packages build
	@$(SUBMAKE) all $(MAN_PAGES)

all: $(PROGRAMS)

$(BUILD)/obj/%.o: %.c
	@mkdir -p $(@D)
	@echo "CC $<"
	@$(CC) $(LANGUAGE) $(WARNINGS) $(CPPFLAGS) $(CFLAGS) -pthread -MMD -MP -c $< -o $@

$(ARCHIVE): $(call objects,$(filter-out $(MAINS),$(PRODUCT_SOURCES)))
$(SUPPORT): $(call objects,$(SUPPORT_SOURCES))
$(FUZZ_SUPPORT): $(call objects,$(filter-out $(FUZZ_SOURCES) $(FUZZ_MAINS),$(call files,tests/fuzz,*.c)))
$(ARCHIVE) $(SUPPORT) $(FUZZ_SUPPORT):
	@rm -f $@
	@$(AR) qcs $@ $^

$(BUILD)/bin/tapdisk: $(call objects,tapdisk/main.c) $(ARCHIVE)
$(BUILD)/bin/tap-ctl: $(call objects,tapdisk/ctl/main.c) $(ARCHIVE)
$(BUILD)/bin/tap-agent: $(call objects,agent/main.c) $(ARCHIVE)
$(PROGRAMS):
	@mkdir -p $(@D)
	@echo "LD $@"
	@$(CC) $(CFLAGS) $(LDFLAGS) -pthread $^ $(LIBRARIES) -o $@

$(C_TESTS) $(C_BENCHES) $(BENCH_TOOLS): $(BUILD)/%: $(BUILD)/obj/%.o $(SUPPORT) $(ARCHIVE)
	@mkdir -p $(@D)
	@$(CC) $(CFLAGS) $(LDFLAGS) -pthread $^ $(LIBRARIES) -lcmocka -o $@

$(BUILD)/tests/crash/power_cut_test: override LDFLAGS += -Wl,--wrap=rescue_publish

$(FUZZ_TESTS): $(BUILD)/%: $(BUILD)/obj/%.o $(call objects,tests/fuzz/replay.c) $(FUZZ_SUPPORT) \
		$(SUPPORT) $(ARCHIVE)
	@mkdir -p $(@D)
	@$(CC) $(CFLAGS) $(LDFLAGS) -pthread $^ $(LIBRARIES) -lcmocka -o $@

# Only the product's coverage guides a fuzzer.
$(BUILD)/obj/tests/%.o: override CFLAGS := $(filter-out -fsanitize=fuzzer-no-link,$(CFLAGS))

$(BUILD)/fuzzers/%: $(call objects,tests/fuzz/%_fuzz.c tests/fuzz/libfuzzer.c) $(FUZZ_SUPPORT) \
		$(SUPPORT) $(ARCHIVE)
	@mkdir -p $(@D)
	@$(CC) $(CFLAGS) -fsanitize=fuzzer $(LDFLAGS) -pthread $^ $(LIBRARIES) -lcmocka -o $@

test-programs: $(PROGRAMS) $(C_TESTS) $(FUZZ_TESTS)

test:
	@$(MAKE) --no-print-directory test-quick
	@$(MAKE) --no-print-directory test-release
	@$(MAKE) --no-print-directory test-ceph
	@$(MAKE) --no-print-directory test-xen

test-quick:
	@scripts/install-packages build test
	@$(SUBMAKE) test-programs
	$(PROVE) -j$(JOBS) $(C_TESTS) $(FUZZ_TESTS) $(SCRIPT_TESTS)

test-sanitized:
	@TAP_TEST_THREAD=own $(MAKE) --no-print-directory BUILD=$(BUILD)/sanitized \
		CFLAGS='$(SANITIZERS)' test-quick test-ceph

# The first release, from the history of this clone.
$(RELEASED)/build/bin/tapdisk:
	@rm -rf $(RELEASED) && mkdir -p $(RELEASED)
	git archive $(FIRST_RELEASE) | tar -x -C $(RELEASED)
	@$(SUBMAKE) -s -C $(RELEASED) BUILD=build all >/dev/null

# The release's Makefile builds whatever is named like a benchmark.
$(RELEASED)/build/tests/bench/ring_rounds: tests/bench/ring_rounds.c $(RELEASED)/build/bin/tapdisk
	@cp $< $(RELEASED)/tests/bench/ring_rounds_bench.c
	@$(SUBMAKE) -s -C $(RELEASED) BUILD=build build/tests/bench/ring_rounds_bench >/dev/null
	@cp $@_bench $@

test-release:
	@scripts/install-packages build test release
	@$(SUBMAKE) all
	@$(MAKE) --no-print-directory $(RELEASED)/build/bin/tapdisk
	TAP_RELEASED_BIN_DIR=$(abspath $(RELEASED)/build/bin) $(PROVE) $(RELEASE_TESTS)

# Too long for CI. Run it after a change to the store or the cache.
test-long:
	@scripts/install-packages build test
	@$(SUBMAKE) test-programs
	CRASH_CUTS=100000 MOVER_CRASHES=20000 ADMIN_RUNS=20000 LOST_WRITE_RUNS=200 $(PROVE) -v -j$(JOBS) \
		$(filter $(BUILD)/tests/crash/%,$(C_TESTS)) $(filter %_lost_write_test,$(C_TESTS))

test-ceph:
	@scripts/install-packages build test ceph
	@$(SUBMAKE) all
	$(PROVE) $(CEPH_TESTS)

test-package: appliance
	@scripts/install-packages test package-test
	$(PROVE) $(PACKAGE_TESTS)

test-xen:
	@scripts/install-packages build test xen
	@$(SUBMAKE) all
	$(PROVE) -j$(JOBS) $(XEN_TESTS)

# One at a time, so that none disturbs another's timing.
bench:
	@scripts/install-packages build test xen
	@$(SUBMAKE) $(PROGRAMS) $(C_BENCHES) $(BENCH_TOOLS)
	@$(MAKE) --no-print-directory $(RELEASED)/build/tests/bench/ring_rounds
	@export TAP_RELEASED_BIN_DIR=$(abspath $(RELEASED)/build/bin); \
	failed=; for bench in $(C_BENCHES) $(SCRIPT_BENCHES); do \
		printf '\n== %s\n' "$${bench##*/}"; \
		TAP_BIN_DIR=$(abspath $(BUILD)/bin) $$bench || failed="$$failed $$bench"; \
	done; [ -z "$$failed" ] || { echo "Failed:$$failed" >&2; exit 1; }

# FUZZ names the targets, and FUZZ_SECONDS says how long each runs.
fuzz:
	@scripts/install-packages build test fuzz
	@$(SUBMAKE) BUILD=$(BUILD)/fuzz CC=clang WARNINGS= CFLAGS='$(SANITIZERS) -fsanitize=fuzzer-no-link' \
		$(FUZZ:%=$(BUILD)/fuzz/fuzzers/%)
	@printf '%s\n' $(FUZZ:%=$(BUILD)/fuzz/fuzzers/%) | xargs -n 1 -P $(JOBS) tests/fuzz/run

demo:
	@scripts/install-packages build demo
	@$(SUBMAKE) all
	@TAP_BIN_DIR=$(abspath $(BUILD)/bin) demo/nbd

demo-xen:
	@scripts/install-packages build xen
	@$(SUBMAKE) all
	@TAP_BIN_DIR=$(abspath $(BUILD)/bin) demo/xen

SCRIPT_FOLDERS = .ci config demo images scripts tests

lint:
	@scripts/install-packages build test lint
	@clang-format --dry-run --Werror $(ALL_SOURCES) $(ALL_HEADERS)
	scripts/check-layers
	shellcheck -x $$(grep -rlE '^#(!/bin/sh| shellcheck shell=)' $(wildcard $(SCRIPT_FOLDERS)))
	/usr/bin/python3 -m flake8 tests
	@$(SUBMAKE) tidy

tidy: $(patsubst %.c,$(BUILD)/tidy/%.ok,$(ALL_SOURCES))

# The object stands for the source and every header that it includes.
$(BUILD)/tidy/%.ok: $(BUILD)/obj/%.o .clang-tidy
	@mkdir -p $(@D)
	@echo "TIDY $*.c"
	@clang-tidy --quiet $*.c -- $(LANGUAGE) >$@.log 2>&1 || { cat $@.log; exit 1; }
	@mv $@.log $@

format:
	@clang-format -i $(ALL_SOURCES) $(ALL_HEADERS)

$(BUILD)/man/%.8: docs/man/%.8 $(BUILD)/bin/% scripts/make-man-page
	@mkdir -p $(@D)
	scripts/make-man-page $< $(BUILD)/bin/$* >$@

INSTALL_DATA = install -D -m 644
MANUAL = $(patsubst docs/%,%,$(call files,docs,*.md) $(call files,docs,*.svg))
SHARE = $(DESTDIR)$(PREFIX)/share
UNITS = $(DESTDIR)$(PREFIX)/lib/systemd/system
install_unless_present = [ -e $(DESTDIR)$(2) ] || $(INSTALL_DATA) config/initial/$(1) $(DESTDIR)$(2)

# Xen looks for hotplug scripts in /etc, whatever the prefix. The two links are for the paths that
# comments in /etc/tapstack name: changing those files would make dpkg ask at each host's upgrade.
install: default
	install -D -t $(DESTDIR)$(PREFIX)/sbin $(PROGRAMS)
	install -D -t $(DESTDIR)/etc/xen/scripts config/block-tapdisk
	$(INSTALL_DATA) -t $(UNITS) config/systemd/*.service
	sed -i 's|=/usr/sbin/|=$(PREFIX)/sbin/|' \
		$(addprefix $(UNITS)/,$(notdir $(wildcard config/systemd/*.service)))
	$(INSTALL_DATA) -t $(SHARE)/man/man8 $(MAN_PAGES)
	$(INSTALL_DATA) config/tap-ctl.bash $(SHARE)/bash-completion/completions/tap-ctl
	for page in $(MANUAL); do $(INSTALL_DATA) docs/$$page $(SHARE)/doc/tapstack/$$page || exit; done
	ln -sf reference/configuration.md reference/policy.md $(SHARE)/doc/tapstack
	$(INSTALL_DATA) -t $(SHARE)/doc/tapstack/examples config/*.yaml config/*.cfg config/monitoring/*
	$(INSTALL_DATA) -t $(SHARE)/doc/tapstack/xen-patches xen-patches/*
	$(call install_unless_present,tapdisk.yaml,/etc/tapstack/tapdisk.yaml)
	$(call install_unless_present,policy.yaml,/etc/tapstack/policy.yaml)
	$(call install_unless_present,tap-agent.default,/etc/default/tap-agent)

# From a copy, because dpkg-buildpackage writes into the tree and beside it.
deb:
	@scripts/install-packages build deb
	@rm -rf $(BUILD)/deb $(BUILD)/tapstack*.deb && mkdir -p $(BUILD)/deb/source
	@cp -a Makefile agent common config debian docs policy scripts tapdisk xen-patches \
		$(BUILD)/deb/source
	cd $(BUILD)/deb/source && env -u MAKEFLAGS -u BUILD dpkg-buildpackage -b -uc -us -j$(JOBS)
	@mv $(BUILD)/deb/*.deb $(BUILD) && ls $(BUILD)/tapstack*.deb

appliance: deb
	@scripts/install-packages appliance
	images/appliance/build $(BUILD)/tapstack_*.deb $(BUILD)/appliance.img

clean:
	rm -rf $(BUILD)

-include $(patsubst %.c,$(BUILD)/obj/%.d,$(ALL_SOURCES))

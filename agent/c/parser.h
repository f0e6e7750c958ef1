/* The C twin of the packet path. Nothing here knows Python; module.c binds it. */
#pragma once
#include <stdbool.h>

#include "header.h"

/* The counters, in the order of parser.COUNTERS. A frame that yields no key is counted by reason. */
enum {
    FRAMES, FRAME_BYTES, NOT_IP, TRUNCATED, MALFORMED, UNDECODED, UNKNOWN_LINK, NO_PORTS, MERGED,
    LATE, UNTIMED, COUNTERS,
};

typedef struct {
    bool on, keyed;
    uint8_t prefix4, prefix6, key[16];
} Privacy;

typedef struct {
    Privacy privacy;
    uint32_t mtu;
    uint64_t counters[COUNTERS];
    Key *keys; /* the caller leaves room for one key for each frame */
    size_t key_count;
} Parser;

typedef struct {
    const uint8_t *data;
    size_t size, wire_length;
} Frame;

/* links.c: where the IP header starts, or minus the counter that says why there is none. */
ptrdiff_t after_link(uint32_t link_type, const uint8_t *data, size_t size);
ptrdiff_t after_ethertype(uint32_t type, const uint8_t *data, size_t size, size_t at);

/* ip.c */
void count_frame(Parser *, const Frame *, ptrdiff_t ip_at, uint32_t mtu);

/* privacy.c */
void hide_address(const Privacy *, uint8_t address[16], int version);

/* walk.c */
enum { NEED_DATA, FULL, OTHER_WINDOW, OTHER_BLOCK, DAMAGED };

typedef struct {
    uint64_t link_type, snap_length, early, start, end, program;
} Interface;

typedef struct {
    bool big_endian;
    uint32_t record_header, ticks_per_second; /* both 0 for pcapng */
    const Interface *interfaces;
    size_t interface_count;
    unsigned (*filter)(const void *program, const uint8_t *, unsigned wire_length, unsigned size);
    size_t at, records; /* results, with the interface and time of the record at `at` */
    uint64_t interface, ticks;
} Walk;

int walk_file(Parser *, Walk *, const uint8_t *data, size_t size, size_t limit);
size_t walk_ring(Parser *, uint8_t *ring, size_t block_size, size_t blocks, size_t cursor, size_t limit);

/* Walks the records of a capture file or the blocks of a TPACKET_V3 ring. Twin: parser.py. */
#include "parser.h"

enum { MAX_FRAME = 1 << 20, MAX_BLOCK = 1 << 24, PACKET = -1, NO_PACKET = -2 };

typedef struct {
    Frame frame;
    size_t length;
    bool untimed;
} Record;

INLINE uint32_t word(const Walk *walk, const uint8_t *p) {
    return walk->big_endian ? be32(p) : le32(p);
}

INLINE int pcap_record(Walk *walk, const uint8_t *p, size_t size, Record *record) {
    if (size < walk->record_header) return NEED_DATA;
    record->frame = (Frame){p + walk->record_header, word(walk, p + 8), word(walk, p + 12)};
    if (record->frame.size > MAX_FRAME) return DAMAGED;
    record->length = walk->record_header + record->frame.size;
    walk->interface = 0;
    walk->ticks = (uint64_t)word(walk, p) * walk->ticks_per_second + word(walk, p + 4);
    return record->length > size ? NEED_DATA : PACKET;
}

INLINE int pcapng_block(Walk *walk, const uint8_t *p, size_t size, Record *record) {
    if (size < 12) return NEED_DATA;
    uint32_t type = word(walk, p), length = word(walk, p + 4);
    if (type == 0x0A0D0D0A) return OTHER_BLOCK;
    if (length < 12 || length % 4 || length > MAX_BLOCK) return DAMAGED;
    if (length > size) return NEED_DATA;
    if (word(walk, p + length - 4) != length) return DAMAGED;
    record->length = length;
    if (type == 1) return OTHER_BLOCK;
    if (type != 2 && type != 3 && type != 6) return NO_PACKET;
    if (length < (type == 3 ? 16u : 32u) || !walk->interface_count) return DAMAGED;
    if (type == 3) {
        uint64_t snap = walk->interfaces->snap_length;
        size_t wire = word(walk, p + 8), held = wire < length - 16 ? wire : length - 16;
        record->frame = (Frame){p + 12, snap && snap < held ? (size_t)snap : held, wire};
        record->untimed = true;
        walk->interface = 0;
        return PACKET;
    }
    walk->interface = type == 6 ? word(walk, p + 8) : walk->big_endian ? be16(p + 8) : le16(p + 8);
    walk->ticks = (uint64_t)word(walk, p + 12) << 32 | word(walk, p + 16);
    record->frame = (Frame){p + 28, word(walk, p + 20), word(walk, p + 24)};
    return walk->interface >= walk->interface_count || record->frame.size > length - 32 ? DAMAGED
                                                                                        : PACKET;
}

int walk_file(Parser *parser, Walk *walk, const uint8_t *data, size_t size, size_t limit) {
    while (walk->records < limit) {
        Record record = {0};
        int found = walk->record_header
                        ? pcap_record(walk, data + walk->at, size - walk->at, &record)
                        : pcapng_block(walk, data + walk->at, size - walk->at, &record);
        if (found >= 0) return found;
        if (found == PACKET) {
            const Interface *link = &walk->interfaces[walk->interface];
            const Frame *frame = &record.frame;
            if (!record.untimed && (walk->ticks < link->early || walk->ticks > link->end))
                return OTHER_WINDOW;
            walk->records++;
            if (!link->program ||
                walk->filter((const void *)(uintptr_t)link->program, frame->data,
                             (unsigned)frame->wire_length, (unsigned)frame->size)) {
                parser->counters[UNTIMED] += record.untimed;
                parser->counters[LATE] += !record.untimed && walk->ticks < link->start;
                count_frame(parser, frame,
                            after_link((uint32_t)link->link_type, frame->data, frame->size), 0);
            }
        }
        walk->at += record.length;
    }
    return FULL;
}

/* The kernel's tpacket_block_desc and tpacket3_hdr with its sockaddr_ll, as far as they are read.
 */
typedef struct {
    uint32_t version, private_at, status, packets, first_at;
} Block;

typedef struct {
    uint32_t next_at, seconds, nanoseconds, size, wire_length, status;
    uint16_t link_at, network_at;
    uint8_t unread[22], protocol[2], ifindex[4];
    uint16_t device;
    uint8_t packet_type;
} Slot;

enum { ETHERNET = 1, LOOPBACK = 772, FDDI = 774, WIFI = 801, RADIOTAP = 803, OUTGOING = 4 };

static void count_slot(Parser *parser, const Slot *slot) {
    Frame frame = {(const uint8_t *)slot + slot->link_at, slot->size, slot->wire_length};
    ptrdiff_t ip_at;
    switch (slot->device) {
    case ETHERNET:
    case LOOPBACK: ip_at = after_link(1, frame.data, frame.size); break;
    case FDDI: ip_at = after_link(10, frame.data, frame.size); break;
    case WIFI: ip_at = after_link(105, frame.data, frame.size); break;
    case RADIOTAP: ip_at = after_link(127, frame.data, frame.size); break;
    default:
        ip_at = (uint16_t)(slot->network_at - slot->link_at);
        if (be16(slot->protocol) > 1500)
            ip_at = after_ethertype(be16(slot->protocol), frame.data, frame.size, (size_t)ip_at);
    }
    if (slot->device != LOOPBACK) count_frame(parser, &frame, ip_at, parser->mtu);
    else if (slot->packet_type != OUTGOING) count_frame(parser, &frame, ip_at, 0);
}

size_t walk_ring(Parser *parser, uint8_t *ring, size_t block_size, size_t blocks, size_t cursor,
                 size_t limit) {
    for (size_t done = 0; done < blocks; done++, cursor = (cursor + 1) % blocks) {
        Block *block = (Block *)(ring + cursor * block_size);
        if (!(__atomic_load_n(&block->status, __ATOMIC_ACQUIRE) & 1) || block->packets > limit)
            break;
        const uint8_t *slot = (const uint8_t *)block + block->first_at;
        for (uint32_t i = 0; i < block->packets; i++, slot += ((const Slot *)slot)->next_at)
            count_slot(parser, (const Slot *)slot);
        limit -= block->packets;
        __atomic_store_n(&block->status, 0, __ATOMIC_RELEASE);
    }
    return cursor;
}

/* Finds the IP header behind each kind of link header. Twin, with the formats: links.py. */
#include "parser.h"

#define NEED(end)                                                                                  \
    if ((end) > size) return -TRUNCATED

static ptrdiff_t after_mpls(const uint8_t *data, size_t size, size_t at) {
    do {
        NEED(at + 5);
        at += 4;
    } while (!(data[at - 2] & 1));
    return data[at] >> 4 == 4 || data[at] >> 4 == 6 ? (ptrdiff_t)at : -UNDECODED;
}

static ptrdiff_t after_ppp(const uint8_t *data, size_t size, size_t at) {
    NEED(at + 2);
    if (be16(data + at) == 0xFF03) at += 2;
    NEED(at + 2);
    uint32_t protocol = data[at] & 1 ? data[at] : be16(data + at);
    at += data[at] & 1 ? 1 : 2;
    if (protocol == 0x21 || protocol == 0x57) return (ptrdiff_t)at;
    if (protocol == 0x281 || protocol == 0x283) return after_mpls(data, size, at);
    return protocol < 0x100 ? -UNDECODED : -NOT_IP;
}

enum { LLC = 4 };

ptrdiff_t after_ethertype(uint32_t type, const uint8_t *data, size_t size, size_t at) {
    for (;;) {
        if (type == 0x0800 || type == 0x86DD) return (ptrdiff_t)at;
        if (type == 0x8100 || type == 0x88A8 || type == 0x9100) {
            NEED(at + 4);
            type = be16(data + at + 2), at += 4;
        } else if (type <= 1500) {
            NEED(at + 3);
            if (be16(data + at) == 0x0606 && data[at + 2] == 3) return (ptrdiff_t)at + 3;
            if (be16(data + at) != 0xAAAA || data[at + 2] != 3) return -NOT_IP;
            NEED(at + 8);
            if (be16(data + at + 3) || (data[at + 5] && data[at + 5] != 0xF8)) return -NOT_IP;
            type = be16(data + at + 6), at += 8;
        } else if (type == 0x8847 || type == 0x8848) return after_mpls(data, size, at);
        else if (type == 0x8864) return after_ppp(data, size, at + 6);
        else return type == 0x88E5 || type == 0x88E7 || type == 0x4305 ? -UNDECODED : -NOT_IP;
    }
}

INLINE ptrdiff_t after_typed(const uint8_t *data, size_t size, size_t type_at, size_t end) {
    NEED(end);
    return after_ethertype(be16(data + type_at), data, size, end);
}

static ptrdiff_t after_wifi(const uint8_t *data, size_t size, size_t at, bool padded) {
    NEED(at + 2);
    uint8_t kind = data[at], flags = data[at + 1];
    if ((kind & 0x4F) != 0x08) return -NOT_IP;
    size_t length = (flags & 3) == 3 ? 30 : 24;
    if (kind & 0x80) {
        NEED(at + length + 2);
        if (data[at + length] & 0x80) return -UNDECODED;
        length += flags & 0x80 ? 6 : 2;
    }
    at += padded ? (length + 3) / 4 * 4 : length;
    NEED(at + 3);
    if (be16(data + at) != 0xAAAA || data[at + 2] != 3) return -UNDECODED;
    return after_ethertype(LLC, data, size, at);
}

static ptrdiff_t after_radiotap(const uint8_t *data, size_t size, size_t at) {
    NEED(at + 8);
    size_t length = le16(data + at + 2), field = 8;
    NEED(at + length);
    if (length < 8) return -MALFORMED;
    uint32_t present = le32(data + at + 4);
    while (data[at + field - 1] & 0x80 && field + 4 <= length) field += 4;
    if (present & 1) field = (field + 7) / 8 * 8 + 8;
    uint8_t flags = present & 2 && field < length ? data[at + field] : 0;
    return flags & 0x40 ? -MALFORMED : after_wifi(data, size, at + length, flags & 0x20);
}

static ptrdiff_t after_ppi(const uint8_t *data, size_t size) {
    NEED(8);
    size_t at = le16(data + 2);
    if (at < 8) return -MALFORMED;
    switch (le32(data + 4)) {
    case 1: return after_typed(data, size, at + 12, at + 14);
    case 105: return after_wifi(data, size, at, false);
    case 127: return after_radiotap(data, size, at);
    default: return -UNDECODED;
    }
}

static ptrdiff_t after_nflog(const uint8_t *data, size_t size) {
    NEED(4);
    if (data[0] != 2 && data[0] != 10 && data[0] != 7) return -NOT_IP;
    for (size_t at = 4;;) {
        NEED(at + 4);
        bool little = data[at + 3] % 0x40 == 0;
        uint32_t length = little ? le16(data + at) : be16(data + at);
        if (data[at + (little ? 2 : 3)] == 9) return data[0] == 7 ? -UNDECODED : (ptrdiff_t)at + 4;
        if (length < 4) return -MALFORMED;
        at += (length + 3) / 4 * 4;
    }
}

static ptrdiff_t after_family(const uint8_t *data, size_t size) {
    NEED(4);
    uint32_t family = le32(data) < be32(data) ? le32(data) : be32(data);
    return family == 2 || family == 10 || family == 24 || family == 28 || family == 30 ? 4
                                                                                       : -NOT_IP;
}

static ptrdiff_t after_cooked(const uint8_t *data, size_t size, size_t device_at, size_t type_at,
                              size_t end) {
    NEED(end);
    uint32_t device = be16(data + device_at), type = be16(data + type_at);
    if (device == 803) return after_radiotap(data, size, end);
    return type <= 1500 && type != LLC ? -NOT_IP : after_ethertype(type, data, size, end);
}

ptrdiff_t after_link(uint32_t link_type, const uint8_t *data, size_t size) {
    switch (link_type) {
    case 1: return after_typed(data, size, 12, 14);
    case 0:
    case 108: return after_family(data, size);
    case 9:
    case 50:
        if (!size || (data[0] & 0x7F) != 0x0F) return after_ppp(data, size, 0);
        return after_typed(data, size, 2, 4);
    case 104: return after_typed(data, size, 2, 4);
    case 51: return after_ppp(data, size, 6);
    case 10:
        return size && (data[0] & 0x30) != 0x10 ? -NOT_IP : after_ethertype(LLC, data, size, 13);
    case 12:
    case 14:
    case 101:
    case 228:
    case 229: return 0;
    case 105: return after_wifi(data, size, 0, false);
    case 113: return after_cooked(data, size, 2, 14, 16);
    case 276: return after_cooked(data, size, 8, 0, 20);
    case 127: return after_radiotap(data, size, 0);
    case 192: return after_ppi(data, size);
    case 239: return after_nflog(data, size);
    default: return -UNKNOWN_LINK;
    }
}

// Steers frames to the AF_XDP socket of the queue that they arrived on.
// It includes no header, so that building needs clang and nothing else.

typedef unsigned char u8;
typedef unsigned short u16;
typedef unsigned int u32;
typedef unsigned long long u64;

#define SECTION(name) __attribute__((section(name), used))
#if __BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__
#define NET16(value) __builtin_bswap16(value)
#else
#define NET16(value) (value)
#endif

enum { XDP_DROP = 1, XDP_PASS = 2 };
enum { MAP_HASH = 1, MAP_ARRAY = 2, MAP_XSK = 17 };
enum { ETHER_IPV4 = 0x0800, ETHER_IPV6 = 0x86dd, PROTOCOL_UDP = 17 };
enum { MORE_FRAGMENTS_OR_OFFSET = 0x3fff };

struct xdp_md { u32 data, data_end, data_meta, ingress_ifindex, rx_queue_index; };
struct map { u32 type, key_size, value_size, max_entries, flags; };

struct ethernet { u8 addresses[12]; u16 type; };
struct ipv4 { u8 version_and_len, tos; u16 len, id, fragment; u8 ttl, protocol; u16 sum; u32 from, to; };
struct ipv6 { u32 flow; u16 len; u8 next, hops; u32 from[4], to[4]; };
struct udp { u16 from, to; };

static void *(*const map_lookup)(void *map, const void *key) = (void *)1;
static long (*const redirect_map)(void *map, u64 key, u64 otherwise) = (void *)51;

// Laid out as the loader writes it; all in network order.
struct settings {
    u16 ports[3], unused;
    // Nearly all traffic is for one RLOC, and comparing is cheaper than hashing.
    u32 first_ipv4;
};

// The loader sets the number of sockets.
struct map sockets SECTION("maps") = { MAP_XSK, 4, 4, 1, 0 };
struct map settings SECTION("maps") = { MAP_ARRAY, 4, sizeof(struct settings), 1, 0 };
// Our RLOCs and multicast groups, with IPv4 mapped into IPv6.
struct map addresses SECTION("maps") = { MAP_HASH, 16, 1, 1, 0 };

SECTION("xdp.frags") int tenant(struct xdp_md *context)
{
    // A tenant's frame must never reach this machine's own stack.
    return redirect_map(&sockets, context->rx_queue_index, XDP_DROP);
}

static inline int is_tunnel(const struct settings *ours, const struct udp *udp, void *end)
{
    return (void *)(udp + 1) <= end
        && (udp->to == ours->ports[0] || udp->to == ours->ports[1] || udp->to == ours->ports[2]);
}

SECTION("xdp.frags") int underlay(struct xdp_md *context)
{
    void *end = (void *)(long)context->data_end;
    struct ethernet *ethernet = (void *)(long)context->data;
    u32 zero = 0;
    struct settings *ours = map_lookup(&settings, &zero);
    if (!ours || (void *)(ethernet + 1) > end)
        return XDP_PASS;

    if (ethernet->type == NET16(ETHER_IPV4)) {
        struct ipv4 *ip = (void *)(ethernet + 1);
        if ((void *)(ip + 1) > end || ip->protocol != PROTOCOL_UDP
            || ip->fragment & NET16(MORE_FRAGMENTS_OR_OFFSET)
            || !is_tunnel(ours, (void *)ip + (ip->version_and_len & 0x0f) * 4, end))
            return XDP_PASS;
        if (ip->to != ours->first_ipv4) {
            struct { u16 prefix[6]; u32 address; } mapped = { { 0, 0, 0, 0, 0, 0xffff }, ip->to };
            if (!map_lookup(&addresses, &mapped))
                return XDP_PASS;
        }
    } else if (ethernet->type == NET16(ETHER_IPV6)) {
        struct ipv6 *ip = (void *)(ethernet + 1);
        if ((void *)(ip + 1) > end || ip->next != PROTOCOL_UDP || !is_tunnel(ours, (void *)(ip + 1), end))
            return XDP_PASS;
        u32 address[4] = { ip->to[0], ip->to[1], ip->to[2], ip->to[3] };
        if (!map_lookup(&addresses, address))
            return XDP_PASS;
    } else {
        return XDP_PASS;
    }
    return redirect_map(&sockets, context->rx_queue_index, XDP_PASS);
}

char terms[] SECTION("license") = "MIT OR Apache-2.0";

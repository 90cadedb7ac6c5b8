// Steers frames to the AF_XDP socket of the queue that they arrived on.
// It includes no header, so that building needs clang and nothing else.

typedef unsigned char u8;
typedef unsigned short u16;
typedef unsigned int u32;
typedef unsigned long long u64;

#define SECTION(name) __attribute__((section(name), used))
#define INLINE static inline __attribute__((always_inline))
#if __BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__
#define NET16(value) __builtin_bswap16(value)
#else
#define NET16(value) (value)
#endif

enum { XDP_DROP = 1, XDP_PASS = 2 };
enum { MAP_HASH = 1, MAP_ARRAY = 2, MAP_XSK = 17, NO_PREALLOC = 1 };
enum { ETHER_IPV4 = 0x0800, ETHER_IPV6 = 0x86dd, ETHER_SLOW = 0x8809 };
enum { ETHER_VLAN = 0x8100, ETHER_SERVICE_VLAN = 0x88a8, VLAN_IDS = 4096 };
enum { PROTOCOL_UDP = 17, MORE_FRAGMENTS_OR_OFFSET = 0x3fff };

// These are as `rules.rs` has them.
enum { ROLE_NONE, ROLE_TENANT, ROLE_UNDERLAY };
enum { HAS_VLANS = 1, IS_BOND_MEMBER = 2, IS_STANDBY = 4, SPLITS_FRAMES = 8 };
enum { DROP_TOO_LONG, DROP_ON_STANDBY, DROP_REASONS };

struct xdp_md { u32 data, data_end, data_meta, ingress_ifindex, rx_queue_index; };
struct map { u32 type, key_size, value_size, max_entries, flags; };

struct ethernet { u8 addresses[12]; u16 type; };
struct tag { u16 control, type; };
struct ipv4 { u8 version_and_len, tos; u16 len, id, fragment; u8 ttl, protocol; u16 sum; u32 from, to; };
struct ipv6 { u32 flow; u16 len; u8 next, hops; u32 from[4], to[4]; };
struct udp { u16 from, to; };

static void *(*const map_lookup)(void *map, const void *key) = (void *)1;
static long (*const redirect_map)(void *map, u64 key, u64 otherwise) = (void *)51;

// Laid out as the loader writes it. Ports and addresses are in network order.
struct settings {
    u16 ports[3];
    // For frames that are in none of `vlans`.
    u8 role;
    u8 flags;
    // Nearly all traffic is for one RLOC, and comparing is cheaper than hashing.
    u32 first_ipv4;
    u32 longest_frame;
};

// The loader sets the size of those with one entry, except `settings`.
struct map sockets SECTION("maps") = { MAP_XSK, 4, 4, 1, 0 };
struct map settings SECTION("maps") = { MAP_ARRAY, 4, sizeof(struct settings), 1, 0 };
// Our RLOCs and multicast groups, with IPv4 mapped into IPv6.
struct map addresses SECTION("maps") = { MAP_HASH, 16, 1, 1, NO_PREALLOC };
// The role of each VLAN device on this one. Service tags come after the others.
struct map vlans SECTION("maps") = { MAP_ARRAY, 4, 1, 2 * VLAN_IDS, 0 };
// For each queue, whether what comes next is the rest of a frame.
struct map continues SECTION("maps") = { MAP_ARRAY, 4, 1, 1, 0 };
struct map drops SECTION("maps") = { MAP_ARRAY, 4, 8, DROP_REASONS, 0 };

INLINE void count(u32 reason)
{
    u64 *counter = map_lookup(&drops, &reason);
    if (counter)
        __sync_fetch_and_add(counter, 1);
}

// Some NICs spread an oversized frame over several buffers, and their drivers present each as a
// frame. The sender would choose the headers of all but the first. Only a buffer's length gives it
// away: all but the last are full, and a buffer is a whole number of KiB.
INLINE int is_piece(struct xdp_md *context, const struct settings *ours)
{
    u32 queue = context->rx_queue_index;
    u8 *is_rest = map_lookup(&continues, &queue);
    if (!is_rest)
        return 0;
    u64 len = (u64)context->data_end - context->data;
    // The verifier lets only the difference be masked, so the compiler must not distribute it.
    asm volatile("" : "+r"(len));
    u8 was_rest = *is_rest;
    if (!was_rest && len <= ours->longest_frame)
        return 0;
    *is_rest = len > ours->longest_frame && len % 1024 == 0;
    if (!was_rest)
        count(DROP_TOO_LONG);
    return 1;
}

INLINE int is_tunnel_port(const struct settings *ours, const struct udp *udp, void *end)
{
    return (void *)(udp + 1) <= end
        && (udp->to == ours->ports[0] || udp->to == ours->ports[1] || udp->to == ours->ports[2]);
}

INLINE int is_tunnel_to_us(const struct settings *ours, u16 type, void *payload, void *end)
{
    if (type == NET16(ETHER_IPV4)) {
        struct ipv4 *ip = payload;
        if ((void *)(ip + 1) > end || ip->protocol != PROTOCOL_UDP
            || ip->fragment & NET16(MORE_FRAGMENTS_OR_OFFSET)
            || !is_tunnel_port(ours, (void *)ip + (ip->version_and_len & 0x0f) * 4, end))
            return 0;
        if (ip->to == ours->first_ipv4)
            return 1;
        struct { u16 prefix[6]; u32 address; } mapped = { { 0, 0, 0, 0, 0, 0xffff }, ip->to };
        return map_lookup(&addresses, &mapped) != 0;
    }
    if (type == NET16(ETHER_IPV6)) {
        struct ipv6 *ip = payload;
        if ((void *)(ip + 1) > end || ip->next != PROTOCOL_UDP
            || !is_tunnel_port(ours, (void *)(ip + 1), end))
            return 0;
        u32 address[4] = { ip->to[0], ip->to[1], ip->to[2], ip->to[3] };
        return map_lookup(&addresses, address) != 0;
    }
    return 0;
}

INLINE int steer(struct xdp_md *context)
{
    u32 zero = 0;
    struct settings *ours = map_lookup(&settings, &zero);
    if (!ours)
        return XDP_PASS;
    u8 role = ours->role, flags = ours->flags;
    // A tenant's frame must never reach this machine's own stack.
    if (role == ROLE_TENANT && !flags)
        return redirect_map(&sockets, context->rx_queue_index, XDP_DROP);
    if (flags & SPLITS_FRAMES && is_piece(context, ours))
        return XDP_DROP;

    void *end = (void *)(long)context->data_end;
    struct ethernet *ethernet = (void *)(long)context->data;
    void *payload = ethernet + 1;
    if (payload > end)
        return role == ROLE_TENANT ? XDP_DROP : XDP_PASS;
    u16 type = ethernet->type;
    // LACP is the bond's.
    if (flags & IS_BOND_MEMBER && type == NET16(ETHER_SLOW))
        return XDP_PASS;

    struct tag *tag = payload;
    int is_service = type == NET16(ETHER_SERVICE_VLAN);
    if (flags & HAS_VLANS && (is_service || type == NET16(ETHER_VLAN)) && (void *)(tag + 1) <= end) {
        u32 key = NET16(tag->control) % VLAN_IDS + (is_service ? VLAN_IDS : 0);
        u8 *vlan_role = map_lookup(&vlans, &key);
        if (vlan_role && *vlan_role != ROLE_NONE) {
            role = *vlan_role;
            type = tag->type;
            payload = tag + 1;
        }
    }

    if (role == ROLE_TENANT) {
        if (flags & IS_STANDBY) {
            count(DROP_ON_STANDBY);
            return XDP_DROP;
        }
        return redirect_map(&sockets, context->rx_queue_index, XDP_DROP);
    }
    if (role == ROLE_UNDERLAY && !(flags & IS_STANDBY) && is_tunnel_to_us(ours, type, payload, end))
        return redirect_map(&sockets, context->rx_queue_index, XDP_PASS);
    return XDP_PASS;
}

SECTION("xdp.frags") int xtr_steer(struct xdp_md *context)
{
    return steer(context);
}

SECTION("xdp") int xtr_steer_plain(struct xdp_md *context)
{
    return steer(context);
}

char terms[] SECTION("license") = "MIT OR Apache-2.0";

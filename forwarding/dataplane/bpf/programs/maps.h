/* The maps, which layout.py mirrors, and the kernel's helpers. Raise LAYOUT there with any change to a structure. */
#include <linux/bpf.h>
#include <linux/if_ether.h>
#include <linux/if_packet.h>
#include <linux/pkt_cls.h>

#define SEC(name) __attribute__((section(name), used))
#define INLINE static inline __attribute__((always_inline))
/*
 * A global function is verified once, not once for each way of reaching it. It must check its pointers, and for
 * Linux 6.1 copy what they point to before using that as a map's key. There, calls may be only 8 deep.
 */
#define GLOBAL __attribute__((noinline))
#define net16(value) __builtin_bswap16(value)
#define net32(value) __builtin_bswap32(value)

#define HELPER(name, result, ...) static result (*const name)(__VA_ARGS__) = (void *)BPF_FUNC_##name
HELPER(map_lookup_elem, void *, void *map, const void *key);
HELPER(map_update_elem, long, void *map, const void *key, const void *value, __u64 flags);
HELPER(get_smp_processor_id, __u32, void);
HELPER(get_prandom_u32, __u32, void);
HELPER(get_hash_recalc, __u32, void *skb);
HELPER(ktime_get_ns, __u64, void);
HELPER(ktime_get_coarse_ns, __u64, void);
HELPER(skb_load_bytes, long, const void *skb, __u32 offset, void *to, __u32 length);
HELPER(skb_store_bytes, long, void *skb, __u32 offset, const void *from, __u32 length, __u64 flags);
HELPER(skb_adjust_room, long, void *skb, __s32 change, __u32 mode, __u64 flags);
HELPER(skb_change_head, long, void *skb, __u32 length, __u64 flags);
HELPER(skb_change_tail, long, void *skb, __u32 length, __u64 flags);
HELPER(skb_change_type, long, void *skb, __u32 type);
HELPER(skb_vlan_push, long, void *skb, __be16 protocol, __u16 tag);
HELPER(skb_vlan_pop, long, void *skb);
HELPER(csum_diff, __s64, void *from, __u32 from_size, void *to, __u32 to_size, __u32 seed);
HELPER(redirect, long, __u32 ifindex, __u64 flags);
HELPER(redirect_neigh, long, __u32 ifindex, void *next_hop, int size, __u64 flags);
HELPER(clone_redirect, long, void *skb, __u32 ifindex, __u64 flags);

#define MAX_PATHS 16
#define MAX_LABELS 16

/* The key of a prefix or a counter, in an LPM trie. */
struct key {
	__u32 bits; /* how much of the rest counts */
	__u8 version; /* of IP; 0 for a label */
	__u8 length; /* of the prefix; only in the key of a counter */
	__u16 cpu; /* likewise */
	__be32 address[4]; /* or the label */
};
#define KEY_BITS 160
#define KEY_HEAD_BITS 32

/*
 * A label or a prefix leads to a row, and the row to a group of paths. Each path names the column that holds its top
 * label for that row. LDP has a row for each FEC and a column for each peer, so one write of a group moves all its FECs.
 */
#define ABSENT 0xffffffff /* an empty cell */
#define PAGE_CELLS 256
enum column {
	NO_COLUMN,
	ROW_OF_LABEL, /* indexed by label instead of by row */
	GROUP_OF_ROW, /* the group's ID, then 8 bits with the length of the row's FEC */
};

struct page_key {
	__u32 column;
	__u32 page;
};

struct prefix {
	__u32 row; /* ABSENT leaves the prefix to IP routing */
	__u32 length;
};

struct next_hop {
	__u32 ifindex;
	__u32 address_size;
	__u8 address[16];
};

struct path {
	struct next_hop next_hop;
	struct key enters; /* the counter of another LSP that the path follows; its `bits` are 0 if there is none */
	__u32 weight;
	__u32 column; /* of a label that goes on top of the stack; a row without one there cannot use the path */
	__u32 depth;
	__u32 stack[MAX_LABELS]; /* as on the wire, but in host order, with TTL 0 for "the packet's" and FIXED_CLASS */
};
#define FIXED_CLASS 0x100

/* The action that entries share. Without paths, a label is popped and a prefix left to IP routing. */
struct group {
	__u32 count;
	__u32 count_with_standby; /* standby paths follow the others, and are used when none of those can be */
	__u16 other_count;
	__u16 signalled; /* a bit for each path that may be used only until the deadline */
	__u32 incoming_ifindex;
	__u8 steer;
	__u8 ends_early; /* without a usable path, the last label of a packet is popped and IP routes it */
	__u8 follows_kernel; /* at the ingress, the kernel's choice among the paths stands */
	__u8 uncounted; /* its prefixes are too many to have a counter each */
	struct path paths[MAX_PATHS];
	struct next_hop others[MAX_PATHS]; /* next hops of the prefix's route that are no paths */
};

struct group_key {
	__u32 bits;
	__u32 id;
};

struct interface {
	__u8 mac[ETH_ALEN];
	__u8 mpls_input;
	__u8 is_ethernet; /* else packets have no link header there, and next hops no MAC address */
	__u32 mtu;
	__u32 labelled_mtu;
	__be32 ipv4;
	__be32 ipv6[4];
};

struct settings {
	__u32 layout;
	__u32 uniform; /* else the pipe model of RFC 3443 */
	__u32 seed; /* differs between routers, or the second of two ECMP stages would see only flows that hash alike */
	__u32 slow_path_ifindex; /* the end of the veth pair on which a packet is sent into that path */
	__u32 gso_path_ifindex;
	__u32 kernel_has_labels; /* the kernel's own MPLS may know a label that we do not */
	__u32 kernel_pushes; /* the GSO path has the filters of push.h */
};

struct counter {
	__u64 packets;
	__u64 octets;
};

/* Why a packet was dropped: the index in `drops`. */
enum reason {
	INTERFACE_DISABLED,
	MALFORMED,
	UNKNOWN_LABEL,
	RESERVED_LABEL,
	WRONG_INTERFACE,
	TTL_EXPIRED,
	TOO_BIG,
	NO_NEIGHBOR,
	NOT_IP,
	NO_ENTRY,
	REWRITE_FAILED,
	LSP_ENDS_EARLY,
	REASONS
};

#define QUOTE 128 /* of the offending packet in an ICMP error, RFC 4884 */

struct icmp_error {
	__u8 type;
	__u8 code;
	__u16 checksum;
	__be32 rest;
	__u8 quote[QUOTE];
	__be16 extension_version;
	__u16 extension_checksum;
	__be16 object_length;
	__be16 object_type;
	__be32 stack[MAX_LABELS];
};

/* Each CPU's rate limit for ICMP errors, and room for what is too large for the stack. */
struct scratch {
	__u64 busy_until; /* for the rate limit of ICMP */
	union {
		struct icmp_error message;
		__u8 room[256]; /* a power of two, for `bounded_size` */
	};
	__u8 moved[256]; /* by remove_octets */
};

#define MAP(name, kind, key_type, value_type, size, flags) \
	struct { \
		int (*type)[BPF_MAP_TYPE_##kind]; \
		int (*key_size)[sizeof(key_type)]; \
		int (*value_size)[sizeof(value_type)]; \
		int (*max_entries)[size]; \
		int (*map_flags)[flags]; \
	} name SEC(".maps")

MAP(pages, HASH, struct page_key, __u32[PAGE_CELLS], 1 << 17, BPF_F_NO_PREALLOC);
MAP(prefixes, LPM_TRIE, struct key, struct prefix, 1 << 24, BPF_F_NO_PREALLOC);
/* Tries also where the match is exact: a hash for a million keys takes 16 MB while it is empty. */
MAP(groups, LPM_TRIE, struct group_key, struct group, 1 << 24, BPF_F_NO_PREALLOC);
/*
 * Apart from the entries, so that replacing one keeps its counters. Each CPU makes its own at its first packet:
 * atomic additions to a shared one were the programs' largest cost.
 */
MAP(counters, LPM_TRIE, struct key, struct counter, 1 << 24, BPF_F_NO_PREALLOC);
MAP(neighbours, HASH, struct next_hop, __u8[ETH_ALEN], 1 << 14, BPF_F_NO_PREALLOC);
MAP(interfaces, HASH, __u32, struct interface, 1 << 14, BPF_F_NO_PREALLOC);
MAP(settings, ARRAY, __u32, struct settings, 1, 0);
MAP(deadline, ARRAY, __u32, __u64, 1, 0); /* when signalled labels expire, by CLOCK_MONOTONIC; 0 for never */
MAP(drops, ARRAY, __u32, __u64, REASONS, 0);
MAP(punted_at, ARRAY, __u32, __u64, 1, 0); /* the time of the oldest punt that the process has not read, or 0 */
MAP(scratch, PERCPU_ARRAY, __u32, struct scratch, 1, 0);

/* Changes no value below the bound, a power of two, but proves the range to a verifier and is never elided. */
INLINE __u64 bounded(__u64 value, __u64 bound)
{
	asm volatile("" : "+r"(value));
	return value & (bound - 1);
}

/* The same for a size from 1 to `most`. */
INLINE __u64 bounded_size(__u64 size, __u64 most)
{
	return bounded(size - 1, most) + 1;
}

/* The value of an array that has just one. */
INLINE void *first_value(void *map)
{
	__u32 zero = 0;

	return map_lookup_elem(map, &zero);
}

/* Whether no process has vouched for the peers' labels for so long that they may mean something else by now. */
INLINE int has_expired(void)
{
	__u64 *until = first_value(&deadline);

	return until && *until && ktime_get_coarse_ns() > *until;
}

INLINE __u32 cell(__u32 column, __u32 row)
{
	struct page_key key = { column, row / PAGE_CELLS };
	__u32 *page = map_lookup_elem(&pages, &key);

	return page ? page[bounded(row, PAGE_CELLS)] : ABSENT;
}

INLINE struct interface *interface(__u32 ifindex)
{
	return map_lookup_elem(&interfaces, &ifindex);
}

/* Counts a drop, and returns its verdict. */
INLINE int drop(__u32 reason)
{
	__u64 *count = map_lookup_elem(&drops, &reason);

	if (count)
		__sync_fetch_and_add(count, 1);
	return TC_ACT_SHOT;
}

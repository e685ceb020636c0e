/*
 * Ethernet pseudowires in raw mode (RFC 4448). These programs are loaded with the first pseudowire, and their filters
 * come before those of mpls.c. They share its maps, or those of the kernel data plane's companion, so a pseudowire
 * follows its LSP's row as IP packets do.
 *
 * lsrd_from_circuit takes every frame of an attachment circuit. It puts the outer header, the labels and the control
 * word on as if they were part of the frame's Ethernet header, and sends it through the GSO path that mpls.c describes.
 * lsrd_from_core takes the frames that end with a pseudowire's label, and leaves all others alone.
 */
#include "maps.h"
#include "packet.h"
#include "entries.h"
#include "slow_path.h"

#define MAX_TAGS 8 /* VLAN tags in one frame */
#define TAG 4
#define CONTROL_WORD 4
#define NOT_WHOLE_FRAME 0xf0c00000 /* in a control word: the first nibble, and the fragmentation bits of RFC 4623 */
#define CHANNEL_TYPE 0xff00ffff /* with the first nibble and the version, RFC 4385 section 5 */
#define IPV4_CHANNEL 0x10000021
#define IPV6_CHANNEL 0x10000057
#define SHORTEST_IP 20 /* skb_adjust_room leaves no less after the Ethernet header */
#define TUNNEL_TTL 255
#define FROM_PSEUDOWIRE 0x4c50 /* in tc_index: the frame may leave by the circuit */

/* maps/pseudowires.py mirrors these structures. Raise LAYOUT there with any change. */
struct pseudowire_key {
	__u32 is_label;
	__u32 number; /* the incoming label, or the ifindex of the circuit */
};

struct pseudowire {
	__u32 circuit;
	__u32 unused;
	__u32 out_label;
	__u32 mtu;
	__u32 gso_path_ifindex;
	__u8 up;
	__u8 control_word;
	__u8 signalled; /* it is up only until the deadline */
	struct key lsp; /* the prefix of the LSP, as the key of its counter */
};

struct traffic {
	struct counter sent;
	struct counter received;
	__u64 too_big;
	__u64 dropped;
	__u64 needed_mtu; /* for the largest frame that the core has refused */
};

MAP(pseudowires, HASH, struct pseudowire_key, struct pseudowire, 1 << 15, BPF_F_NO_PREALLOC); /* each under both keys */
MAP(traffic, HASH, __u32, struct traffic, 1 << 14, BPF_F_NO_PREALLOC); /* by circuit */

/* The VLAN tags that were taken out of a frame, as on the wire. */
struct tags {
	__u32 count;
	__be32 words[MAX_TAGS];
};

INLINE struct pseudowire *find_pseudowire(__u32 is_label, __u32 number)
{
	struct pseudowire_key key = { is_label, number };

	return map_lookup_elem(&pseudowires, &key);
}

INLINE int is_up(const struct pseudowire *pw)
{
	return pw->up && !(pw->signalled && has_expired());
}

INLINE struct traffic *traffic_of(const struct pseudowire *pw)
{
	__u32 circuit = pw->circuit;

	return map_lookup_elem(&traffic, &circuit);
}

/* Adds to a counter of discarded frames, and returns their verdict. */
INLINE int discard(__u64 *counter, __u64 frames)
{
	__sync_fetch_and_add(counter, frames);
	return TC_ACT_SHOT;
}

INLINE void add_frames(struct counter *counter, __u64 frames, __u64 octets)
{
	__sync_fetch_and_add(&counter->packets, frames);
	__sync_fetch_and_add(&counter->octets, octets);
}

/* The kernel keeps the outermost tag beside the frame, and only popping every tag leaves none there. */
GLOBAL int pop_tags(struct __sk_buff *skb, struct tags *tags)
{
	if (!tags)
		return -1;
	for (__u32 i = 0; i < MAX_TAGS && skb->vlan_present; i++) {
		tags->words[i] = (__u16)skb->vlan_proto | (__u32)net16(skb->vlan_tci) << 16;
		tags->count = i + 1;
		if (skb_vlan_pop(skb))
			return -1;
	}
	return skb->vlan_present;
}

/* Writes the tags into the frame again, whose addresses must move from `at` to make room. */
GLOBAL int restore_tags(struct __sk_buff *skb, const struct tags *tags, __u32 at)
{
	__u8 macs[2 * ETH_ALEN];

	if (!tags || skb_load_bytes(skb, at, macs, sizeof macs))
		return -1;
	at -= TAG * tags->count;
	return skb_store_bytes(skb, at, macs, sizeof macs, 0) ||
	       skb_store_bytes(skb, at + sizeof macs, tags->words, bounded_size(TAG * tags->count, sizeof tags->words), 0);
}

/* Writes one entry of the new stack, which is in the form of a path's. */
GLOBAL int put_label(struct __sk_buff *skb, __u32 position, __u32 entry, __u32 bottom)
{
	__be32 word = net32((entry & ~(FIXED_CLASS | TTL_BITS)) | bottom | (entry & TTL_BITS ?: TUNNEL_TTL));

	return skb_store_bytes(skb, ETH_HLEN + 4 * position, &word, sizeof word, 0);
}

/* Writes the outer Ethernet header and the labels into room that has been made. The control word stays all zeros. */
GLOBAL int put_headers(struct __sk_buff *skb, const struct packet *p, const struct path *path, __u32 label)
{
	if (!p || !path)
		return -1;
	__u32 top = p->top != IMPLICIT_NULL;
	struct ethhdr outer = { .h_proto = net16(ETH_P_MPLS_UC) };

	__builtin_memcpy(&outer, p->macs, sizeof p->macs);
	if (skb_store_bytes(skb, 0, &outer, sizeof outer, 0) || (top && put_label(skb, 0, p->top << 12, 0)))
		return -1;
	for (__u32 i = 0; i < MAX_LABELS && i < path->depth; i++)
		if (put_label(skb, top + i, path->stack[i], 0))
			return -1;
	return put_label(skb, top + path->depth, label << 12, BOTTOM);
}

/* The group of a pseudowire's LSP, if that takes packets from anywhere. */
INLINE struct group *lsp_of(const struct pseudowire *pw, struct packet *p)
{
	struct key key = pw->lsp;

	key.bits = KEY_HEAD_BITS + key.length;
	key.length = 0;
	struct prefix *prefix = map_lookup_elem(&prefixes, &key);
	struct group *group = prefix && prefix->length == pw->lsp.length ? group_of(p, prefix->row) : 0;

	return group && group->count && !group->incoming_ifindex ? group : 0;
}

/* Sends a frame, or the segments of a GSO packet, down the path that try_path has noted. */
GLOBAL int encapsulate(struct __sk_buff *skb, struct packet *p, const struct pseudowire *pw, const struct path *path,
		       const struct tags *tags)
{
	struct traffic *counts = pw ? traffic_of(pw) : 0;

	if (!p || !pw || !path || !tags || !counts)
		return TC_ACT_SHOT;
	__u32 payload = skb->len - ETH_HLEN, header = ETH_HLEN + TAG * tags->count, more = 0;
	__u32 added = 4 * (path->depth + (p->top != IMPLICIT_NULL) + 1) + CONTROL_WORD * pw->control_word;

	if (skb->gso_size && payload > p->headers + skb->gso_size) {
		more = (payload - p->headers - 1) / skb->gso_size;
		payload = p->headers + skb->gso_size;
	}
	if (payload > pw->mtu)
		return discard(&counts->too_big, 1 + more);
	if (added + header + payload > p->labelled_mtu) {
		if (added + header + payload > counts->needed_mtu)
			counts->needed_mtu = added + header + payload;
		return discard(&counts->too_big, 1 + more);
	}
	__u64 octets = skb->len + TAG * tags->count + (__u64)more * (header + p->headers);
	__u32 room = added + header;

	p->link_header = 0; /* the LSP counts whole frames */
	p->headers += ETH_HLEN;
	count_for_path(skb, p, &pw->lsp, path);
	get_hash_recalc(skb); /* the kernel picks CPUs and queues by it, and would find no flow under the labels */
	if (prepend(skb, room) || (tags->count && restore_tags(skb, tags, room)) ||
	    put_headers(skb, p, path, pw->out_label))
		return discard(&counts->dropped, 1 + more);
	add_frames(&counts->sent, 1 + more, octets);
	skb->cb[LINK] = path->next_hop.ifindex;
	skb->cb[PRIORITY] = skb->priority;
	return redirect(pw->gso_path_ifindex, 0);
}

SEC("tc") int lsrd_from_circuit(struct __sk_buff *skb)
{
	if (skb->tc_index == HAS_METADATA) /* it is also attached where the slow path ends, to keep its maps */
		return TC_ACT_UNSPEC;
	struct pseudowire *pw = find_pseudowire(0, skb->ifindex);
	struct traffic *counts = pw ? traffic_of(pw) : 0;
	struct packet p = { .link_header = ETH_HLEN };
	struct tags tags = {};

	if (!pw || !counts || skb->pkt_type == PACKET_LOOPBACK) /* the host hears its own multicast here too */
		return TC_ACT_SHOT;
	if (skb->protocol == net16(ETH_P_PAUSE)) /* RFC 4448 section 4.4.5 */
		return TC_ACT_SHOT;
	struct group *group = is_up(pw) ? lsp_of(pw, &p) : 0;

	p.hash = pw->out_label; /* one path for the whole pseudowire, as transit routers choose it too */
	int index = group ? choose_path(&p, group) : NO_PATH;

	if (!group || index == NO_PATH || pop_tags(skb, &tags))
		return discard(&counts->dropped, skb->gso_segs ?: 1);
	if (skb->gso_size && is_ip(skb))
		parse_ip(skb, &p, 0);
	return encapsulate(skb, &p, pw, &group->paths[bounded(index, MAX_PATHS)], &tags);
}

/* Keeps the host's own packets, such as router solicitations, off a circuit. */
SEC("tc") int lsrd_to_circuit(struct __sk_buff *skb)
{
	if (skb->tc_index != FROM_PSEUDOWIRE)
		return TC_ACT_SHOT;
	skb->tc_index = 0;
	return TC_ACT_OK;
}

/* The size of the VLAN tags in the frame at an offset. */
GLOBAL __u32 size_of_tags(struct __sk_buff *skb, __u32 at)
{
	__u32 size = 0;
	__be16 type;

	while (size < TAG * MAX_TAGS && !skb_load_bytes(skb, at + 2 * ETH_ALEN + size, &type, sizeof type) &&
	       (type == net16(ETH_P_8021Q) || type == net16(ETH_P_8021AD)))
		size += TAG;
	return size;
}

/* Sends the frame that is under `depth` labels out on the circuit. */
GLOBAL int decapsulate(struct __sk_buff *skb, const struct pseudowire *pw, __u32 depth)
{
	struct traffic *counts = pw ? traffic_of(pw) : 0;
	__u32 at = ETH_HLEN + 4 * depth;
	struct ethhdr inner;
	__be32 word = 0;

	if (!pw || !counts)
		return TC_ACT_SHOT;
	if (pw->control_word) {
		skb_load_bytes(skb, at, &word, sizeof word);
		at += CONTROL_WORD;
	}
	if ((net32(word) & CHANNEL_TYPE) == IPV4_CHANNEL || (net32(word) & CHANNEL_TYPE) == IPV6_CHANNEL)
		return to_responder(skb);
	/* The other bits must be ignored (RFC 4448 section 4.6). They change nothing about the frame. */
	if (!is_up(pw) || net32(word) & NOT_WHOLE_FRAME || skb_load_bytes(skb, at, &inner, sizeof inner))
		return discard(&counts->dropped, 1);
	__u32 size = skb->len - at;

	if (size > ETH_HLEN + pw->mtu && size > ETH_HLEN + pw->mtu + size_of_tags(skb, at)) /* section 4.4.2 */
		return discard(&counts->too_big, 1);
	if ((size < ETH_HLEN + SHORTEST_IP && skb_change_tail(skb, at + ETH_ZLEN, 0)) ||
	    resize(skb, -at, net16(inner.h_proto)) || skb_store_bytes(skb, 0, &inner, 2 * ETH_ALEN, 0))
		return discard(&counts->dropped, 1);
	add_frames(&counts->received, 1, size);
	skb->tc_index = FROM_PSEUDOWIRE;
	return redirect(pw->circuit, 0);
}

/* Whether a label ends its LSP here, so that what it covers is looked up. With `counted`, it counts the frame. */
GLOBAL int ends_here(struct __sk_buff *skb, __u32 label, const struct packet *counted)
{
	struct packet p = {};

	if (label == IPV4_EXPLICIT_NULL || label == IPV6_EXPLICIT_NULL)
		return 1;
	struct group *group = group_of(&p, cell(ROW_OF_LABEL, label));
	struct key key = { .bits = KEY_BITS, .address = { net32(label) } };

	if (!group || group->count || group->ends_early ||
	    (group->incoming_ifindex && group->incoming_ifindex != skb->ifindex))
		return 0;
	count(skb, counted, &key);
	return 1;
}

#define MAX_ABOVE 8 /* labels above a pseudowire's */

/* The last label of a frame, if all above it end here, or else 0. Leaves the depth in `p`. */
GLOBAL __u32 last_label(struct __sk_buff *skb, struct packet *p, int counting)
{
	__u32 above = 0;

	for (__u32 i = 0; p && i <= MAX_ABOVE; i++) {
		__be32 word;

		if (skb_load_bytes(skb, p->link_header + 4 * i, &word, sizeof word))
			return 0;
		__u32 label = LABEL(net32(word));

		p->depth = i + 1;
		if (net32(word) & BOTTOM)
			return above == ENTROPY_INDICATOR ? 0 : label;
		if (label != ENTROPY_INDICATOR && above != ENTROPY_INDICATOR && !ends_here(skb, label, counting ? p : 0))
			return 0;
		above = label;
	}
	return 0;
}

/* Whether the labels cover an echo request, and the first or last has no TTL left (RFC 8029 section 4.3). */
GLOBAL int is_expired_request(struct __sk_buff *skb, __u32 depth)
{
	struct packet p = { .link_header = ETH_HLEN, .depth = depth };

	if ((label_entry(skb, 0) & TTL_BITS) > 1 && (label_entry(skb, depth - 1) & TTL_BITS) > 1)
		return 0;
	parse_ip(skb, &p, 0);
	return is_echo_request(&p) && p.protocol == UDP && net16(p.transport >> 16) == LSP_PING_PORT;
}

INLINE int from_core(struct __sk_buff *skb, __u32 link_header)
{
	struct packet p = { .link_header = link_header };

	if (!is_labelled_for_us(skb))
		return TC_ACT_UNSPEC;
	__u32 label = last_label(skb, &p, 0);
	struct pseudowire *pw = label ? find_pseudowire(1, label) : 0;

	if (!pw)
		return TC_ACT_UNSPEC;
	if (p.depth > 1)
		last_label(skb, &p, 1);
	if ((skb->vlan_present && skb_vlan_pop(skb)) || (!link_header && add_link_header(skb)))
		return TC_ACT_SHOT;
	return is_expired_request(skb, p.depth) ? to_responder(skb) : decapsulate(skb, pw, p.depth);
}

SEC("tc") int lsrd_from_core(struct __sk_buff *skb)
{
	return from_core(skb, ETH_HLEN);
}

/* The same for a link without Ethernet framing. */
SEC("tc") int lsrd_from_tunnel(struct __sk_buff *skb)
{
	return from_core(skb, 0);
}

/* The end of the GSO path, where mpls.c does not provide it. */
SEC("tc") int lsrd_to_core(struct __sk_buff *skb)
{
	if (skb->protocol != net16(ETH_P_MPLS_UC))
		return TC_ACT_SHOT;
	skb->priority = skb->cb[PRIORITY];
	return redirect(skb->cb[LINK], 0);
}

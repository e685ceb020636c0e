/*
 * A label switching router in tc programs. lsrd_ingress switches labelled frames as they arrive, and lsrd_egress
 * imposes labels on IP packets once the kernel has routed them.
 *
 * The kernel passes TCP along in GSO packets of up to 64 KiB, and cannot segment one once it knows it as MPLS. A veth
 * pair without segmentation offload does that for us. Its two directions serve different packets:
 *
 * The GSO path takes what lsrd_egress has labelled. The labels went on as if they were part of the Ethernet header,
 * which the kernel copies to each segment, so a GSO packet is looked up only once. lsrd_gso_path sends the segments on.
 *
 * The slow path has no checksum offload either. It takes, unchanged, what may need an ICMP error or fragmenting, which
 * lsrd_slow_path can only do to a single packet with finished checksums.
 */
#include "maps.h"
#include "packet.h"
#include "icmp.h"

#define MAX_POPS 16 /* labels looked up in one packet */
#define SENT_BY_US 0x4c53 /* in tc_index: we are sending this IP packet, so lsrd_egress must let it by */
#define HAS_METADATA 0x4c54 /* likewise, and it has metadata for the slow path */
#define PIPE_TTL 255
#define MAX_SHRINK 4088 /* octets removed by one call of skb_adjust_room */

/* What lsrd_slow_path needs to know about a packet. It travels in place of the source MAC address. */
struct metadata {
	__u32 origin;
	__u16 sent; /* octets of the IPv4 payload that left in an earlier fragment */
} __attribute__((packed));

/* Counts a drop, and returns its verdict. */
INLINE int drop(__u32 reason)
{
	__u64 *count = map_lookup_elem(&drops, &reason);

	if (count)
		__sync_fetch_and_add(count, 1);
	return TC_ACT_SHOT;
}

/* Adds the packet to this CPU's counter for an entry; a GSO packet counts as its segments. */
GLOBAL int count(struct __sk_buff *skb, const struct packet *p, const struct key *entry)
{
	if (!p || !entry)
		return 0;
	struct key key = *entry;

	key.cpu = get_smp_processor_id();
	struct counter *counter = map_lookup_elem(&counters, &key), zero = {};

	if (!counter) {
		map_update_elem(&counters, &key, &zero, BPF_NOEXIST);
		if (!(counter = map_lookup_elem(&counters, &key)))
			return 0;
	}
	__u32 size = skb->len - ETH_HLEN, headers = 4 * p->depth + p->headers;
	__u64 more = skb->gso_size && size > headers ? (size - headers - 1) / skb->gso_size : 0;

	counter->packets += 1 + more;
	counter->octets += size + more * headers;
	return 0;
}

/* Turns the key that was looked up into that of the counter of the prefix that matched. */
GLOBAL int to_counter_key(struct key *key, __u32 length)
{
	if (!key)
		return 0;
	key->length = length;
	for (int i = 0; i < 4; i++) {
		__u32 kept = length < 32 ? length : 32;
		key->address[i] &= net32(0xffffffff00000000ull >> kept);
		length -= kept;
	}
	return 0;
}

INLINE struct interface *interface(__u32 ifindex)
{
	return map_lookup_elem(&interfaces, &ifindex);
}

INLINE struct group *group_of(const struct entry *entry)
{
	struct group_key key = { 32, entry->group };

	return map_lookup_elem(&groups, &key);
}

INLINE struct entry *match_prefix(const struct packet *p, struct key *key)
{
	*key = (struct key){ .bits = KEY_BITS, .version = p->version };
	if (p->version == 4)
		key->address[0] = p->v4.destination;
	else
		__builtin_memcpy(key->address, p->v6.destination, 16);
	return map_lookup_elem(&prefixes, key);
}

/* Picks one of a group's paths by the hash, in proportion to their weights. */
GLOBAL __u32 path_index(const struct group *group, __u32 hash)
{
	if (!group)
		return 0;
	__u32 point = (__u64)mix(mix(hash, 0), 0) * group->total_weight >> 32, i;

	for (i = 0; i < MAX_PATHS - 1 && point >= group->paths[i].weight; i++)
		point -= group->paths[i].weight;
	return i;
}

INLINE const struct path *choose_path(struct packet *p, const struct entry *entry, const struct group *group)
{
	__u64 index = bounded(path_index(group, p->hash), MAX_PATHS);

	p->top = entry->labels[index];
	return &group->paths[index];
}

/* How many labels a path puts on the packet. */
INLINE __u32 labels_pushed(const struct packet *p, const struct path *path)
{
	return path->depth + (p->top != IMPLICIT_NULL);
}

/* The largest payload that fits under the labels that the packet will leave with. */
INLINE __u32 payload_mtu(const struct packet *p, const struct path *path, const struct interface *out)
{
	__u32 depth = p->depth - p->popped + labels_pushed(p, path);
	int left = depth ? out->labelled_mtu - 4 * (depth + p->alert) : out->mtu;

	return left > 0 ? left : 1;
}

INLINE long write_metadata(struct __sk_buff *skb, __u32 origin, __u16 sent)
{
	struct metadata metadata = { origin, sent };

	skb->tc_index = HAS_METADATA;
	return skb_store_bytes(skb, ETH_ALEN, &metadata, sizeof metadata, 0);
}

INLINE int to_slow_path(struct __sk_buff *skb, const struct settings *config)
{
	if (write_metadata(skb, skb->ingress_ifindex, 0))
		return drop(REWRITE_FAILED);
	return redirect(config->slow_path_ifindex, 0);
}

/* Writes the label at a position of the new stack, of which `total` labels are new. */
GLOBAL int write_label(struct __sk_buff *skb, const struct packet *p, __u32 entry, __u32 position, __u32 total)
{
	struct settings *config = first_value(&settings);

	if (!p || !config)
		return -1;
	int last = position + 1 == total;
	/* In the pipe model only a swapped label continues the TTL; the others start a tunnel. */
	__u32 ttl = config->uniform || p->own_ttl || (last && p->popped) ? p->ttl : PIPE_TTL;
	__be32 word = net32(LABEL(entry) << 12 | (entry & FIXED_CLASS ? entry & CLASS_BITS : p->class) |
			    (last && p->popped == p->depth ? BOTTOM : 0) | (entry & TTL_BITS ?: ttl));

	return store(skb, ETH_HLEN + 4 * position, &word, sizeof word);
}

/* Replaces the popped labels with those of the path. */
GLOBAL int rewrite_stack(struct __sk_buff *skb, struct packet *p, const struct path *path, int uniform)
{
	if (!p || !path)
		return -1;
	__u32 new = labels_pushed(p, path), kept = p->depth - p->popped;

	if (!new && !kept) {
		skb->tc_index = SENT_BY_US;
		return (uniform && lower_ip_ttl(skb, p)) || resize_stack(skb, -p->popped, ip_protocol(p));
	}
	if (!new && uniform) {
		__be32 exposed = net32((label_entry(skb, p->popped) & ~TTL_BITS) | p->ttl);
		if (store(skb, ETH_HLEN + 4 * p->popped, &exposed, sizeof exposed))
			return -1;
	}
	__u32 total = new + p->alert;

	if (p->depth ? resize_stack(skb, total - p->popped, ETH_P_MPLS_UC) : extend_link_header(skb, total))
		return -1;
	if (p->alert && write_label(skb, p, ROUTER_ALERT << 12 | p->ttl, 0, total))
		return -1;
	if (p->top != IMPLICIT_NULL && write_label(skb, p, p->top << 12, p->alert, total))
		return -1;
	for (__u32 i = 0; i < MAX_LABELS && i < path->depth; i++)
		if (write_label(skb, p, path->stack[i], total - path->depth + i, total))
			return -1;
	return 0;
}

/* Sends the packet down a path, and counts it unless there is no key. */
GLOBAL int send(struct __sk_buff *skb, struct packet *p, const struct path *path, const struct interface *out,
		const struct key *key)
{
	struct settings *config = first_value(&settings);

	if (!p || !path || !out || !config)
		return TC_ACT_SHOT;
	struct next_hop next_hop = path->next_hop;
	__u8 *neighbour = map_lookup_elem(&neighbours, &next_hop), macs[2 * ETH_ALEN];

	if (!neighbour)
		return drop(NO_NEIGHBOUR);
	if (!p->version && p->popped == p->depth && !labels_pushed(p, path))
		return drop(NOT_IP);
	count(skb, p, key);
	__builtin_memcpy(macs, neighbour, ETH_ALEN);
	__builtin_memcpy(macs + ETH_ALEN, out->mac, ETH_ALEN);
	if (rewrite_stack(skb, p, path, config->uniform) || skb_store_bytes(skb, 0, macs, sizeof macs, 0))
		return drop(REWRITE_FAILED);
	if (p->depth || !labels_pushed(p, path))
		return redirect(next_hop.ifindex, 0);
	skb->cb[0] = next_hop.ifindex;
	return redirect(config->gso_path_ifindex, 0);
}

/* Hands the payload to the kernel, whose own forwarding will decrement the TTL. */
INLINE int deliver(struct __sk_buff *skb, struct packet *p, const struct settings *config)
{
	if (!p->version)
		return drop(NOT_IP);
	if ((config->uniform && lower_ip_ttl(skb, p)) || resize_stack(skb, -p->depth, ip_protocol(p)))
		return drop(REWRITE_FAILED);
	return TC_ACT_OK;
}

enum step { POPPED = REASONS, FORWARD };

/* Takes the next label, and leaves its key. Returns a step, or a reason to drop the packet. */
GLOBAL int pop(struct __sk_buff *skb, struct packet *p, struct key *key, int uniform)
{
	if (!p || !key)
		return MALFORMED;
	__u32 word = label_entry(skb, p->popped), label = LABEL(word);

	if (!p->popped || (!uniform && label != ENTROPY_INDICATOR)) {
		p->ttl = word & TTL_BITS;
		p->class = word & CLASS_BITS;
	}
	p->popped++;
	if (!p->ttl)
		return TTL_EXPIRED;
	if (label == IPV4_EXPLICIT_NULL || label == IPV6_EXPLICIT_NULL) /* anywhere in the stack, RFC 4182 */
		return POPPED;
	if (label == ROUTER_ALERT || label == ENTROPY_INDICATOR) {
		p->alert |= label == ROUTER_ALERT;
		p->popped += label == ENTROPY_INDICATOR; /* with the entropy label, RFC 6790 section 4.1 */
		return word & BOTTOM ? MALFORMED : POPPED;
	}
	if (label < FIRST_LABEL)
		return RESERVED_LABEL;
	*key = (struct key){ .bits = KEY_BITS, .address = { net32(label) } };
	return FORWARD;
}

/* Forwards by a label's entry. An error goes on along the LSP, since only its end is sure to know the source. */
GLOBAL int forward(struct __sk_buff *skb, struct packet *p, const struct path *path, const struct key *key,
		   int in_slow_path)
{
	struct settings *config = first_value(&settings);

	if (!p || !path || !config)
		return TC_ACT_SHOT;
	struct interface *out = interface(path->next_hop.ifindex);

	if (!out)
		return drop(NO_NEIGHBOUR);
	__u32 mtu = payload_mtu(p, path, out), expired = --p->ttl == 0;

	if (!expired && skb->len - payload_at(p) <= mtu)
		return send(skb, p, path, out, key);
	if (!in_slow_path)
		return to_slow_path(skb, config);
	drop(expired ? TTL_EXPIRED : TOO_BIG);
	if (!expired && p->version == 4 && !(p->v4.fragment & net16(DONT_FRAGMENT)))
		return TC_ACT_SHOT; /* RFC 3032 section 3.3 allows this in place of fragmenting */
	if (!replace_with_error(skb, p, interface(p->origin), expired ? 0 : mtu))
		return TC_ACT_SHOT;
	return send(skb, p, path, out, 0);
}

/* Pops labels until one has paths, and forwards by that. If none has, delivers the payload. */
GLOBAL int switch_labels(struct __sk_buff *skb, __u32 origin, int in_slow_path)
{
	struct settings *config = first_value(&settings);
	struct packet p = { .origin = origin };
	struct key key = {};

	if (!config || !parse_labelled(skb, &p, config->seed))
		return drop(MALFORMED);
	for (int i = 0; i < MAX_POPS; i++) {
		int step = pop(skb, &p, &key, config->uniform);

		if (step == FORWARD) {
			struct entry *entry = map_lookup_elem(&labels, &key);
			struct group *group = entry ? group_of(entry) : 0;

			if (!entry || !group)
				return drop(UNKNOWN_LABEL);
			if (group->incoming_ifindex && group->incoming_ifindex != origin)
				return drop(WRONG_INTERFACE);
			if (group->count)
				return forward(skb, &p, choose_path(&p, entry, group), &key, in_slow_path);
			if (!in_slow_path)
				count(skb, &p, &key);
		} else if (step != POPPED) {
			return drop(step);
		}
		if (p.popped == p.depth)
			return in_slow_path ? drop(NO_ENTRY) : deliver(skb, &p, config);
	}
	return drop(MALFORMED);
}

/* Sends a copy through the slow path again for the rest of the payload, and keeps the first fragment. */
GLOBAL int keep_first_fragment(struct __sk_buff *skb, struct packet *p, __u32 mtu, __u32 slow_path_ifindex)
{
	if (!p || p->v4.version_length != 0x45 || mtu < sizeof p->v4 + 8)
		return -1;
	__u32 size = (mtu - sizeof p->v4) & ~7;

	if (write_metadata(skb, p->origin, size) || clone_redirect(skb, slow_path_ifindex, 0) < 0)
		return -1;
	skb->tc_index = 0;
	p->v4.length = net16(sizeof p->v4 + size);
	p->v4.fragment |= net16(MORE_FRAGMENTS);
	return skb_change_tail(skb, ETH_HLEN + sizeof p->v4 + size, 0) || store_ipv4(skb, ETH_HLEN, &p->v4);
}

/* Removes the part of an IPv4 payload that left in an earlier fragment. */
GLOBAL int remove_sent_part(struct __sk_buff *skb, __u32 sent)
{
	struct ipv4 header;

	if (skb_load_bytes(skb, ETH_HLEN, &header, sizeof header))
		return -1;
	header.length = net16(net16(header.length) - sent);
	header.fragment = net16(net16(header.fragment) + sent / 8);
	for (int i = 0; i <= 0xffff / MAX_SHRINK && sent; i++) {
		__u32 cut = sent < MAX_SHRINK ? sent : MAX_SHRINK;
		if (skb_adjust_room(skb, -cut, BPF_ADJ_ROOM_NET, 0))
			return -1;
		sent -= cut;
	}
	return store_ipv4(skb, ETH_HLEN, &header);
}

/* Whether any path of an entry pushes a label. */
GLOBAL int has_labels(const struct entry *entry, const struct group *group)
{
	if (!entry || !group)
		return 0;
	for (__u32 i = 0; i < MAX_PATHS && i < group->count; i++)
		if (entry->labels[i] != IMPLICIT_NULL || group->paths[i].depth)
			return 1;
	return 0;
}

/*
 * Sets `own_ttl` and `alert` for an echo reply of ours. It keeps its TTL, which a TTL TLV may have set (RFC 7394
 * section 3.2). The only IP option that it can have is Router Alert, which asks for that label too (RFC 8029
 * section 4.5).
 */
GLOBAL int prepare_echo_reply(struct __sk_buff *skb, struct packet *p)
{
	if (!p)
		return 0;
	__u8 protocol = p->version == 4 ? p->v4.protocol : p->v6.protocol;
	__u32 options = p->version == 4 ? p->v4.version_length != 0x45 : protocol == 0;

	if (p->version == 6 && options)
		skb_load_bytes(skb, ETH_HLEN + sizeof p->v6, &protocol, sizeof protocol);
	if (protocol != UDP || (p->version == 4 && p->v4.fragment & net16(FRAGMENT_OFFSET)))
		return 0;
	p->own_ttl = 1;
	p->alert = options;
	return 0;
}

/* Labels an IP packet by the entry of its destination. Returns TC_ACT_UNSPEC for a packet that is left to IP. */
GLOBAL int impose(struct __sk_buff *skb, __u32 origin, int in_slow_path)
{
	struct settings *config = first_value(&settings);
	struct packet p = { .origin = origin };
	struct key key = {};

	if (!config)
		return TC_ACT_UNSPEC;
	p.hash = parse_ip(skb, &p, config->seed);
	struct entry *entry = is_routable(&p) ? match_prefix(&p, &key) : 0;
	struct group *group = entry ? group_of(entry) : 0;

	if (!entry || !group || !group->count || (group->incoming_ifindex && group->incoming_ifindex != origin))
		return TC_ACT_UNSPEC;
	to_counter_key(&key, entry->length);
	if (!group->steer && !in_slow_path && !has_labels(entry, group)) {
		count(skb, &p, &key);
		return TC_ACT_UNSPEC;
	}
	const struct path *path = choose_path(&p, entry, group);
	struct interface *out = interface(path->next_hop.ifindex);

	if (!out)
		return drop(NO_NEIGHBOUR);
	if ((__be16)p.transport == net16(LSP_PING_PORT) && !origin)
		prepare_echo_reply(skb, &p);
	__u32 mtu = payload_mtu(&p, path, out);

	get_hash_recalc(skb); /* the kernel picks CPUs and queues by it, and would find no flow under the labels */
	if (largest_packet(skb, &p) > mtu) {
		if (!in_slow_path)
			return to_slow_path(skb, config);
		if (p.version == 6 || p.v4.fragment & net16(DONT_FRAGMENT)) {
			drop(TOO_BIG);
			return replace_with_error(skb, &p, out, mtu) ? route_error(skb, &p) : TC_ACT_SHOT;
		}
		if (keep_first_fragment(skb, &p, mtu, config->slow_path_ifindex))
			return drop(TOO_BIG);
	}
	p.ttl = p.version == 4 ? p.v4.ttl : p.v6.ttl;
	/* The class is the IP precedence. */
	p.class = (p.version == 4 ? p.v4.tos << 4 : net32(p.v6.version_class_flow) >> 16) & CLASS_BITS;
	return send(skb, &p, path, out, &key);
}

INLINE int is_ip(const struct __sk_buff *skb)
{
	return skb->protocol == net16(ETH_P_IP) || skb->protocol == net16(ETH_P_IPV6);
}

/* A frame with a VLAN tag belongs to the VLAN's own interface. */

SEC("tc") int lsrd_ingress(struct __sk_buff *skb)
{
	if (skb->protocol != net16(ETH_P_MPLS_UC) || skb->vlan_present || skb->pkt_type != PACKET_HOST)
		return TC_ACT_UNSPEC;
	struct interface *in = interface(skb->ifindex);

	return in && in->mpls_input ? switch_labels(skb, skb->ifindex, 0) : drop(INTERFACE_DISABLED);
}

SEC("tc") int lsrd_egress(struct __sk_buff *skb)
{
	if (skb->tc_index == SENT_BY_US) {
		skb->tc_index = 0;
		return TC_ACT_UNSPEC;
	}
	if (skb->tc_index == HAS_METADATA || !is_ip(skb) || skb->vlan_present)
		return TC_ACT_UNSPEC;
	return impose(skb, skb->ingress_ifindex, 0);
}

/* Sends a segment on. Small packets come this way too, or they would overtake the GSO packets of their flow. */
SEC("tc") int lsrd_gso_path(struct __sk_buff *skb)
{
	return skb->protocol == net16(ETH_P_MPLS_UC) ? redirect(skb->cb[0], 0) : TC_ACT_SHOT;
}

SEC("tc") int lsrd_slow_path(struct __sk_buff *skb)
{
	struct metadata metadata;

	if (skb->tc_index != HAS_METADATA || skb_load_bytes(skb, ETH_ALEN, &metadata, sizeof metadata))
		return TC_ACT_SHOT; /* a multicast report of the kernel's own, for instance */
	skb->tc_index = 0;
	if (skb->protocol == net16(ETH_P_MPLS_UC))
		return switch_labels(skb, metadata.origin, 1);
	if (metadata.sent && remove_sent_part(skb, metadata.sent))
		return drop(REWRITE_FAILED);
	int verdict = impose(skb, metadata.origin, 1);

	return verdict == TC_ACT_UNSPEC ? drop(NO_ENTRY) : verdict; /* it was removed while the packet was queued */
}

/*
 * A label switching router in tc programs. lsrd_ingress switches labelled frames as they arrive. lsrd_egress imposes
 * labels on IP packets after routing and netfilter, if the kernel has sent them to a next hop of their prefix's route.
 *
 * The kernel passes TCP along in GSO packets of up to 64 KiB, and cannot segment one under labels that a program put on.
 * Nor can drivers such as ice and i40e finish a checksum there: all look for the IP header at
 * skb->inner_network_header, which no helper sets. So the kernel pushes the labels where it can, as push.h describes.
 * Otherwise a veth pair without offloads does both for us. Its two directions serve different packets:
 *
 * The GSO path takes what lsrd_egress has labelled. The labels went on as if they were part of the Ethernet header,
 * which the kernel copies to each segment, so a GSO packet is looked up only once. lsrd_gso_path sends the segments on.
 *
 * The slow path takes, unchanged, what may need an ICMP error or fragmenting, which lsrd_slow_path can only do to a
 * single packet with finished checksums.
 */
#include "maps.h"
#include "packet.h"
#include "entries.h"
#include "icmp.h"
#include "slow_path.h"
#include "fast_path.h"
#include "push.h"

#define MAX_POPS 16 /* labels looked up in one packet */
#define PIPE_TTL 255

/* How many labels the path puts on the packet. */
INLINE __u32 labels_pushed(const struct packet *p, const struct path *path)
{
	return path->depth + (p->top != IMPLICIT_NULL);
}

/* The largest payload that fits under the labels that the packet will leave with. */
INLINE __u32 payload_mtu(const struct packet *p, const struct path *path)
{
	__u32 depth = p->depth - p->popped + labels_pushed(p, path);
	int left = depth ? p->labelled_mtu - 4 * (depth + p->alert) : p->mtu;

	return left > 0 ? left : 1;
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

	if (!p->by_kernel)
		return store(skb, ETH_HLEN + 4 * position, &word, sizeof word);
	note_label(skb, word);
	return 0;
}

/* Replaces the popped labels with those of the path. */
GLOBAL int rewrite_stack(struct __sk_buff *skb, struct packet *p, const struct path *path, int uniform)
{
	if (!p || !path)
		return -1;
	__u32 new = labels_pushed(p, path), kept = p->depth - p->popped;

	if (!new && !kept) {
		skb->tc_index = SENT_BY_US;
		return (uniform && lower_ip_ttl(skb, p)) || resize(skb, -4 * p->popped, ip_protocol(p));
	}
	if (!new && uniform) {
		__be32 exposed = net32((label_entry(skb, p->popped) & ~TTL_BITS) | p->ttl);
		if (store(skb, ETH_HLEN + 4 * p->popped, &exposed, sizeof exposed))
			return -1;
	}
	__u32 total = new + p->alert;

	if (p->depth ? resize(skb, 4 * (total - p->popped), ETH_P_MPLS_UC) : !p->by_kernel && extend_link_header(skb, total))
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

/* Sends the packet down the path that try_path has noted, and counts it unless there is no key. */
GLOBAL int send(struct __sk_buff *skb, struct packet *p, const struct path *path, const struct key *key)
{
	struct settings *config = first_value(&settings);

	if (!p || !path || !config)
		return TC_ACT_SHOT;
	__u32 new = labels_pushed(p, path);

	if (!p->version && p->popped == p->depth && !new)
		return drop(NOT_IP);
	if (key)
		count_for_path(skb, p, key, path);
	if (!p->link_header && add_link_header(skb))
		return drop(REWRITE_FAILED);
	p->link_header = ETH_HLEN;
	p->by_kernel = !p->depth && new && new <= MAX_PUSHED && kernel_may_push(skb, p);
	if (rewrite_stack(skb, p, path, config->uniform) || skb_store_bytes(skb, 0, p->macs, sizeof p->macs, 0))
		return drop(REWRITE_FAILED);
	if (p->depth || !new)
		return redirect(path->next_hop.ifindex, 0);
	skb->cb[LINK] = path->next_hop.ifindex;
	skb->cb[PRIORITY] = skb->priority;
	if (p->by_kernel)
		prepare_push(skb, path->next_hop.ifindex, new);
	return redirect(config->gso_path_ifindex, 0);
}

/* Hands the payload to the kernel, whose own forwarding will decrement the TTL. */
INLINE int deliver(struct __sk_buff *skb, struct packet *p, const struct settings *config)
{
	if (!p->version)
		return drop(NOT_IP);
	if (p->is_request)
		return TC_ACT_SHOT;
	if ((config->uniform && lower_ip_ttl(skb, p)) || resize(skb, -4 * p->depth, ip_protocol(p)))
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
	p->raised_exception |= label == ROUTER_ALERT || (word & TTL_BITS) <= 1;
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

/*
 * Sends an ICMP error about a labelled packet. It goes on along the LSP, whose end is sure to know the source, unless
 * we know the source ourselves: it might then come back to us, and the kernel drops what arrives from its own address.
 */
GLOBAL int report_in_transit(struct __sk_buff *skb, struct packet *p, const struct path *path, __u32 mtu)
{
	struct settings *config = first_value(&settings);
	struct key key;

	if (!p || !config || !grant_error(p))
		return TC_ACT_SHOT;
	struct prefix *source = p->depth == 1 ? match_prefix(p, &key, 1) : 0;

	if (source && process_listens()) {
		if (source->length)
			return punt(skb, mtu, 0);
		copy_to_slow_path(skb, config, ONLY_PUNT | mtu); /* a default route may lead there or not: try both */
	}
	return replace_with_error(skb, p, interface(p->origin), mtu) ? send(skb, p, path, 0) : TC_ACT_SHOT;
}

/* Forwards a labelled packet by the path that try_path has noted. */
GLOBAL int forward(struct __sk_buff *skb, struct packet *p, const struct path *path, const struct key *key,
		   int in_slow_path)
{
	struct settings *config = first_value(&settings);

	if (!p || !path || !config)
		return TC_ACT_SHOT;
	__u32 mtu = payload_mtu(p, path), expired = --p->ttl == 0;

	if (p->is_request && p->raised_exception && !in_slow_path) { /* the responder needs it, so a copy goes on */
		to_slow_path(skb, p, config, NO_PATH);
		copy_to_slow_path(skb, config, 0);
		return TC_ACT_SHOT;
	}
	if (!expired && largest_packet(skb, p) <= mtu)
		return send(skb, p, path, key);
	if (!in_slow_path)
		return to_slow_path(skb, p, config, NO_PATH);
	if (!expired && may_fragment(p))
		return fragment(skb, p, mtu);
	drop(expired ? TTL_EXPIRED : TOO_BIG);
	return report_in_transit(skb, p, path, expired ? 0 : mtu);
}

/* Leaves a frame to the kernel's own MPLS, where other programs may have labels. Without that, it is dropped there. */
GLOBAL int leave_to_kernel(struct __sk_buff *skb, __u32 labels, __u32 reason)
{
	struct settings *config = first_value(&settings);

	if (!config || !config->kernel_has_labels) {
		drop(reason);
		return TC_ACT_UNSPEC;
	}
	return resize(skb, -4 * labels, ETH_P_MPLS_UC) ? TC_ACT_SHOT : TC_ACT_UNSPEC;
}

/* How many labels to remove before the kernel looks up the one just popped: none if the responder needs them. */
INLINE __u32 labels_done(const struct packet *p)
{
	return p->is_request && p->raised_exception ? 0 : p->popped - 1;
}

/* Acts on the entry of the label just popped. Returns a verdict, or NEXT_LABEL if what it covered is looked up. */
GLOBAL int apply_entry(struct __sk_buff *skb, struct packet *p, const struct key *key, int in_slow_path)
{
	if (!p || !key)
		return TC_ACT_SHOT;
	struct group *group = group_of(p, cell(ROW_OF_LABEL, net32(key->address[0])));
	int last = p->popped == p->depth;

	if (!group)
		return in_slow_path ? drop(NO_ENTRY) : leave_to_kernel(skb, labels_done(p), UNKNOWN_LABEL);
	if (group->incoming_ifindex && group->incoming_ifindex != p->origin)
		return drop(WRONG_INTERFACE);
	if (group->count && !(last && has_longer_route(p))) {
		int index = choose_path(p, group);

		if (index != NO_PATH)
			return forward(skb, p, &group->paths[bounded(index, MAX_PATHS)], key, in_slow_path);
		if (!group->ends_early)
			return drop(NO_NEIGHBOR);
	}
	if (group->ends_early && !last)
		return drop(LSP_ENDS_EARLY); /* the next label is not ours to look up, RFC 3031 section 3.22 */
	if (!in_slow_path)
		count(skb, p, key);
	return NEXT_LABEL;
}

/* Pops labels until one has a path, or until the payload is left for the kernel. */
INLINE int follow_labels(struct __sk_buff *skb, struct packet *p, const struct settings *config, int in_slow_path)
{
	struct key key = {};

	for (int i = 0; i < MAX_POPS; i++) {
		int step = pop(skb, p, &key, config->uniform), verdict;

		if (step != FORWARD && step != POPPED)
			return drop(step);
		if (step == FORWARD && (verdict = apply_entry(skb, p, &key, in_slow_path)) != NEXT_LABEL)
			return verdict;
		if (p->popped == p->depth)
			return in_slow_path ? drop(NO_ENTRY) : deliver(skb, p, config);
	}
	return drop(MALFORMED);
}

/* An echo request that goes no further is for the responder. */
GLOBAL int switch_labels(struct __sk_buff *skb, __u32 origin, int in_slow_path)
{
	struct settings *config = first_value(&settings);
	struct packet p = { .link_header = ETH_HLEN, .origin = origin };

	if (!config || !parse_labelled(skb, &p, config->seed))
		return drop(MALFORMED);
	int verdict = follow_labels(skb, &p, config, in_slow_path);

	return verdict == TC_ACT_SHOT && p.is_request && !in_slow_path ? to_responder(skb) : verdict;
}

/*
 * Sets `own_ttl` and `alert` for an echo reply of ours. It keeps its TTL, which a TTL TLV may have set (RFC 7394
 * section 3.2). The only IP option that it can have is Router Alert, which asks for that label too (RFC 8029
 * section 4.5).
 */
INLINE void prepare_echo_reply(struct packet *p)
{
	if (p->protocol != UDP || (p->version == 4 && p->v4.fragment & net16(FRAGMENT_OFFSET)))
		return;
	p->own_ttl = 1;
	p->alert = p->version == 4 ? p->v4.version_length != 0x45 : p->v6.protocol == 0;
}

/*
 * Deals with an IP packet that does not fit under its labels, and that routers may not fragment. The router's own
 * datagram is not lost: the process tells the kernel the MTU, and fragments it as the kernel then would have. TCP
 * sends again by itself, and an IPv4 ID of 0 marks a socket that forbids fragments.
 */
GLOBAL int report_at_ingress(struct __sk_buff *skb, struct packet *p, const struct path *path, __u32 mtu)
{
	if (!p || !path)
		return TC_ACT_SHOT;
	if (!p->origin && p->protocol != TCP && (p->version == 6 || p->v4.id) && process_listens())
		return punt(skb, mtu, skb->cb[LINK]);
	drop(TOO_BIG);
	if (!grant_error(p))
		return TC_ACT_SHOT;
	if (process_listens())
		return punt(skb, mtu, p->origin && p->protocol != TCP ? skb->cb[LINK] : 0);
	return replace_with_error(skb, p, interface(path->next_hop.ifindex), mtu) ? route_error(skb, p) : TC_ACT_SHOT;
}

/* Labels an IP packet that the kernel has routed, as routed_to found. Returns TC_ACT_UNSPEC if it is left as it is. */
GLOBAL int impose(struct __sk_buff *skb, struct packet *p, const struct group *group, const struct key *key, int routed)
{
	struct settings *config = first_value(&settings);

	if (!p || !group || !config)
		return TC_ACT_UNSPEC;
	int in_slow_path = skb->ifindex == config->gso_path_ifindex;
	int follows = group->follows_kernel && (__u32)routed < group->count && try_path(p, group, routed);
	int index = follows ? routed : choose_path(p, group);

	if (index == NO_PATH)
		return group->steer ? drop(NO_NEIGHBOR) : TC_ACT_UNSPEC;
	const struct path *path = &group->paths[bounded(index, MAX_PATHS)];

	if (index == routed && !labels_pushed(p, path) && !in_slow_path) {
		count_for_path(skb, p, key, path);
		return TC_ACT_UNSPEC;
	}
	if ((__be16)p->transport == net16(LSP_PING_PORT) && !p->origin)
		prepare_echo_reply(p);
	__u32 mtu = payload_mtu(p, path);

	get_hash_recalc(skb); /* the kernel picks CPUs and queues by it, and would find no flow under the labels */
	if (largest_packet(skb, p) > mtu) {
		if (!in_slow_path)
			return to_slow_path(skb, p, config, routed);
		return may_fragment(p) || is_own_overlay(p) ? fragment(skb, p, mtu) : report_at_ingress(skb, p, path, mtu);
	}
	p->ttl = p->version == 4 ? p->v4.ttl : p->v6.ttl;
	/* The class is the IP precedence. */
	p->class = (p->version == 4 ? p->v4.tos << 4 : net32(p->v6.version_class_flow) >> 16) & CLASS_BITS;
	return send(skb, p, path, key);
}

/* The group that has paths for an IP packet, if any. Leaves the key of its prefix's counter. */
INLINE struct group *classify(struct __sk_buff *skb, struct packet *p, struct key *key, const struct settings *config)
{
	p->hash = parse_ip(skb, p, config->seed);
	struct prefix *prefix = may_enter_lsp(p) ? match_prefix(p, key, 0) : 0;
	struct group *group = prefix ? group_of(p, prefix->row) : 0;

	if (!prefix || !group || !group->count || (group->incoming_ifindex && group->incoming_ifindex != p->origin))
		return 0;
	mask_key(key, prefix->length);
	key->bits = group->uncounted ? 0 : KEY_BITS;
	return group;
}

/* Labels an IP packet that is about to leave, if the kernel has sent it by the route of a prefix that has an LSP. */
INLINE int label_if_routed(struct __sk_buff *skb)
{
	struct settings *config = first_value(&settings);

	if (!config)
		return TC_ACT_UNSPEC;
	struct interface *out = interface(skb->ifindex);
	int steered_here = skb->ifindex == config->slow_path_ifindex;
	struct packet p = { .link_header = out && !out->is_ethernet ? 0 : ETH_HLEN, .origin = skb->ingress_ifindex };
	struct key key = {};

	skb_load_bytes(skb, 0, p.macs, sizeof p.macs);
	/* A frame from another address was not routed here: it is bridged, or a macvlan's. */
	if (!steered_here && (!out || (out->is_ethernet && !same_mac(out->mac, p.macs + ETH_ALEN))))
		return TC_ACT_UNSPEC;
	struct group *group = classify(skb, &p, &key, config);
	int routed = !group ? NO_PATH : steered_here ? OTHER_HOP : routed_to(skb, &p, group);

	return routed == NO_PATH ? TC_ACT_UNSPEC : impose(skb, &p, group, &key, routed);
}

SEC("tc") int lsrd_ingress(struct __sk_buff *skb)
{
	if (!is_labelled_for_us(skb))
		return TC_ACT_UNSPEC;
	int verdict = switch_fast(skb);

	if (verdict != NEXT_LABEL)
		return verdict;
	struct interface *in = interface(skb->ifindex);

	if (!in || !in->mpls_input)
		return leave_to_kernel(skb, 0, INTERFACE_DISABLED);
	if ((skb->vlan_present && skb_vlan_pop(skb)) || (!in->is_ethernet && add_link_header(skb)))
		return drop(REWRITE_FAILED);
	return switch_labels(skb, skb->ifindex, 0);
}

SEC("tc") int lsrd_egress(struct __sk_buff *skb)
{
	if (skb->tc_index == SENT_BY_US) {
		skb->tc_index = 0;
		return TC_ACT_UNSPEC;
	}
	return is_ip(skb) && skb->tc_index != HAS_METADATA && !skb->vlan_present ? label_if_routed(skb) : TC_ACT_UNSPEC;
}

/* Small packets come this way too, or they would overtake the GSO packets of their flow. */
SEC("tc") int lsrd_gso_path(struct __sk_buff *skb)
{
	if (skb->protocol != net16(ETH_P_MPLS_UC) || !skb->cb[LINK])
		return skb->protocol == net16(PUNT_ETHERTYPE) ? TC_ACT_OK : TC_ACT_SHOT;
	skb->priority = skb->cb[PRIORITY];
	return redirect(skb->cb[LINK], 0);
}

/* Labels an IP packet that has come through the slow path. */
GLOBAL int impose_late(struct __sk_buff *skb)
{
	struct settings *config = first_value(&settings);
	struct packet p = { .link_header = ETH_HLEN, .origin = skb->cb[ORIGIN] };
	struct key key = {};
	struct group *group = config ? classify(skb, &p, &key, config) : 0;
	int verdict = impose(skb, &p, group, &key, skb->cb[ROUTED_TO]);

	return verdict == TC_ACT_UNSPEC ? drop(NO_ENTRY) : verdict; /* it went while the packet was on its way */
}

SEC("tc") int lsrd_slow_path(struct __sk_buff *skb)
{
	__u32 task = skb->cb[TASK];

	if (skb->tc_index != HAS_METADATA)
		return TC_ACT_SHOT; /* a multicast report of the kernel's own, for instance */
	skb->tc_index = 0;
	skb->priority = skb->cb[PRIORITY];
	if (task & ONLY_PUNT)
		return punt(skb, task & ~ONLY_PUNT, 0);
	if (task && keep_fragment(skb, task))
		return drop(REWRITE_FAILED);
	return is_ip(skb) ? impose_late(skb) : switch_labels(skb, skb->cb[ORIGIN], 1);
}

#include "companion.h"

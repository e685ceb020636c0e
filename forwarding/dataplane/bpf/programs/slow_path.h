/* What is done with packets that cannot simply be sent on: fragmenting them, and handing them to the process. */

#define SENT_BY_US 0x4c53 /* in tc_index: we are sending this IP packet, so lsrd_egress must let it by */
#define HAS_METADATA 0x4c54 /* likewise, and it has metadata for the slow path */

/* The words of skb->cb, which cross the veth pair with a packet and each of its segments. */
enum metadata {
	LINK, /* the ifindex by which it leaves; in the slow path, the one that the kernel chose */
	PRIORITY, /* skb->priority, which a veth clears */
	ORIGIN, /* the others are for the slow path alone */
	ROUTED_TO, /* what routed_to found */
	TASK, /* 0, or a FRAGMENT to cut the packet down to, or ONLY_PUNT with an MTU */
};
#define FRAGMENT(offset, size) ((offset) / 8 << 16 | (size)) /* in octets of the payload */
#define ONLY_PUNT 0x80000000
#define MAX_FRAGMENTS 16 /* made at once; the last is split again if need be */

#define PUNT_ETHERTYPE 0x88b5 /* for local experiments */
#define PUNT_PATIENCE 1000000000ull /* nanoseconds for which the process may be busy before it counts as hanging */
#define PUNT_RETRY 2000000000ull

/* Goes before a frame that is handed to the forwarding process. punts.py reads it. */
struct punt {
	__u8 macs[2 * ETH_ALEN];
	__be16 ethertype;
	__u16 mtu; /* the largest payload that fits; 0 if its TTL has expired */
	__u32 resend_ifindex; /* where the packet may be sent again in fragments; 0 if its source just gets an error */
	__u32 priority;
	__u32 mark;
	__u32 origin;
	__u64 at; /* CLOCK_MONOTONIC, in nanoseconds */
};

INLINE int to_slow_path(struct __sk_buff *skb, const struct packet *p, const struct settings *config, int routed)
{
	skb->cb[LINK] = skb->ifindex;
	skb->cb[PRIORITY] = skb->priority;
	skb->cb[ORIGIN] = p->origin;
	skb->cb[ROUTED_TO] = routed;
	skb->cb[TASK] = 0;
	skb->tc_index = HAS_METADATA;
	if (!p->link_header && add_link_header(skb))
		return drop(REWRITE_FAILED);
	return redirect(config->slow_path_ifindex, 0);
}

/* Sends a copy of a packet that is in the slow path through it once more. */
INLINE long copy_to_slow_path(struct __sk_buff *skb, const struct settings *config, __u32 task)
{
	skb->cb[TASK] = task;
	skb->tc_index = HAS_METADATA;
	long result = clone_redirect(skb, config->slow_path_ifindex, 0);

	skb->tc_index = 0;
	return result < 0;
}

/* The size of the IP headers that each fragment repeats. */
INLINE __u32 fragment_headers(const struct packet *p)
{
	return p->version == 4 ? 4 * (p->v4.version_length & 15) : sizeof p->v6 + sizeof(struct fragment_header);
}

/* Makes an IPv6 packet without labels or extension headers its own only fragment (RFC 8200 section 4.5). */
GLOBAL int add_fragment_header(struct __sk_buff *skb, const struct packet *p)
{
	if (!p)
		return -1;
	struct fragment_header added = { .protocol = p->v6.protocol, .id = get_prandom_u32() };
	struct {
		__be16 length;
		__u8 protocol;
		__u8 ttl;
	} changed = { net16(net16(p->v6.length) + sizeof added), FRAGMENT_HEADER, p->v6.ttl };

	return linearize_if_owned(skb) || skb_adjust_room(skb, sizeof added, BPF_ADJ_ROOM_NET, 0) ||
	       store(skb, ETH_HLEN + 4, &changed, sizeof changed) || store(skb, ETH_HLEN + sizeof p->v6, &added, sizeof added);
}

/*
 * Sends an IP packet through the slow path again, once for each of its fragments. So they stay together in a burst:
 * Linux gives up on a datagram when 64 other fragments come between two of its own (ipfrag_max_dist). They are of
 * equal size, which seldom needs fragmenting again further on.
 */
GLOBAL int fragment(struct __sk_buff *skb, const struct packet *p, __u32 mtu)
{
	struct settings *config = first_value(&settings);

	if (!p || !config)
		return TC_ACT_SHOT;
	__u32 header = fragment_headers(p), offset = 0;
	__u32 payload = p->version == 4 ? net16(p->v4.length) - header : net16(p->v6.length);

	if (mtu < header + 8 || header + payload <= mtu)
		return drop(TOO_BIG);
	if (p->version == 6 && add_fragment_header(skb, p))
		return drop(REWRITE_FAILED);
	__u32 count = (payload - 1) / ((mtu - header) & ~7) + 1, size = ((payload - 1) / count + 8) & ~7;

	for (int i = 1; i < MAX_FRAGMENTS && offset + size < payload; i++, offset += size)
		if (copy_to_slow_path(skb, config, FRAGMENT(offset, size)))
			return drop(TOO_BIG);
	skb->cb[TASK] = FRAGMENT(offset, payload - offset);
	skb->tc_index = HAS_METADATA;
	return redirect(config->slow_path_ifindex, 0);
}

/* Cuts such a packet down to one of its fragments. */
GLOBAL int keep_fragment(struct __sk_buff *skb, __u32 task)
{
	struct packet p = { .link_header = ETH_HLEN };

	if (is_ip(skb))
		parse_ip(skb, &p, 0);
	else
		parse_labelled(skb, &p, 0);
	__u32 offset = 8 * (task >> 16), size = task & 0xffff, header = fragment_headers(&p), at = payload_at(&p);
	__u32 more = header + offset + size < (p.version == 4 ? net16(p.v4.length) : sizeof p.v6 + net16(p.v6.length));

	if (p.version == 4) {
		change_ipv4(&p.v4, &p.v4.length, net16(header + size));
		change_ipv4(&p.v4, &p.v4.fragment, net16((net16(p.v4.fragment) + offset / 8) | (more ? MORE_FRAGMENTS : 0)));
	} else {
		__be16 place = net16(offset | more);

		p.v6.length = net16(sizeof(struct fragment_header) + size);
		if (store(skb, at + sizeof p.v6 + 2, &place, sizeof place))
			return -1;
	}
	return store(skb, at, &p.v4, sizeof p.v4) || (offset && remove_octets(skb, at + header, offset)) ||
	       (more && remove_octets(skb, at + header + size, skb->len - at - header - size));
}

/* Holds a socket of the forwarding process. The kernel takes that out when the process ends, however it ends. */
MAP(process_socket, SOCKMAP, __u32, __u64, 1, 0);
HELPER(sk_release, long, void *sock);

/* Whether the forwarding process reads what we hand it: it runs, and it does not hang. */
GLOBAL int process_listens(void)
{
	__u64 *oldest = first_value(&punted_at), now = ktime_get_ns();
	struct bpf_sock *running = first_value(&process_socket);

	if (!running)
		return 0;
	sk_release(running);
	if (!oldest)
		return 0;
	if (*oldest && now > *oldest + PUNT_RETRY) { /* try one, in case the oldest was merely lost */
		*oldest = now - PUNT_PATIENCE;
		return 1;
	}
	if (!*oldest)
		*oldest = now;
	return now < *oldest + PUNT_PATIENCE;
}

/* Hands a frame to the forwarding process, whose ICMP errors pass NAT, firewall and routing like the kernel's own. */
GLOBAL int punt(struct __sk_buff *skb, __u32 mtu, __u32 resend_ifindex)
{
	struct settings *config = first_value(&settings);
	struct punt header = { .ethertype = net16(PUNT_ETHERTYPE), .mtu = mtu, .resend_ifindex = resend_ifindex,
			       .priority = skb->priority, .mark = skb->mark, .origin = skb->cb[ORIGIN],
			       .at = ktime_get_ns() };

	if (!config || prepend(skb, sizeof header) || skb_store_bytes(skb, 0, &header, sizeof header, 0))
		return TC_ACT_SHOT;
	return redirect(config->gso_path_ifindex, 0);
}

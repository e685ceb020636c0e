/* ICMP errors, RFC 3032 sections 2.3 and 3, with the label stack of RFC 4950. */

#define ICMP_INTERVAL 1000000ull /* nanoseconds, on each CPU */
#define ICMP_BURST 50
#define ICMP_TTL 255
#define LOOPBACK_IFINDEX 1

/* Whether RFC 1812 section 4.3.2.7 and RFC 4443 section 2.4 allow an error about this packet. */
INLINE int may_send_error(const struct packet *p)
{
	__u8 type = p->transport;

	if (!may_enter_lsp(p))
		return 0;
	if (p->version == 6)
		return p->v6.source[0] && (__u8)p->v6.source[0] != 0xff && (p->v6.protocol != ICMPV6 || type >= 128);
	return p->v4.source && (__u8)p->v4.source < 224 && !(p->v4.fragment & net16(FRAGMENT_OFFSET)) &&
	       (p->v4.protocol != ICMP || type == 0 || type == 8);
}

/* Whether an error about this packet is allowed and within the rate limit, against which it then counts. */
GLOBAL int grant_error(const struct packet *p)
{
	struct scratch *state = first_value(&scratch);
	__u64 now = ktime_get_ns();

	if (!p || !state || !may_send_error(p) || state->busy_until > now + ICMP_BURST * ICMP_INTERVAL)
		return 0;
	state->busy_until = (state->busy_until > now ? state->busy_until : now) + ICMP_INTERVAL;
	return 1;
}

/* Quotes the packet and, if it came labelled, its stack. Returns the size of the message, or 0. */
INLINE __u32 quote(struct __sk_buff *skb, const struct packet *p, struct icmp_error *message, int with_stack)
{
	__u32 size = skb->len - payload_at(p), stack_size = 4 * p->depth;

	if (skb_load_bytes(skb, payload_at(p), message->quote, bounded_size(size < QUOTE ? size : QUOTE, QUOTE)))
		return 0;
	if (!with_stack || !stack_size || stack_size > sizeof message->stack)
		return 8 + QUOTE;
	skb_load_bytes(skb, ETH_HLEN, message->stack, bounded_size(stack_size, sizeof message->stack));
	message->rest = p->version == 4 ? net32(QUOTE / 4 << 16) : net32(QUOTE / 8 << 24);
	message->extension_version = net16(2 << 12);
	message->object_length = net16(4 + stack_size);
	message->object_type = net16(0x0101);
	message->extension_checksum = fold(csum_diff(0, 0, &message->extension_version, 8 + sizeof message->stack, 0));
	return 8 + QUOTE + 8 + stack_size;
}

/*
 * Replaces the payload with "too big" or, if mtu is 0, "time exceeded", and keeps the labels.
 * Returns 0 if that fails.
 */
GLOBAL int replace_with_error(struct __sk_buff *skb, struct packet *p, const struct interface *from, __u32 mtu)
{
	struct scratch *state = first_value(&scratch);

	if (!p || !from || !state || !(p->version == 4 ? from->ipv4 : from->ipv6[0]))
		return 0;
	struct icmp_error *message = &state->message;
	__builtin_memset(message, 0, sizeof *message);
	message->rest = net32(mtu);
	__u32 size = quote(skb, p, message, !mtu);
	__u32 at = payload_at(p), header = p->version == 4 ? sizeof p->v4 : sizeof p->v6, sum = 0;
	__u32 end = at + header + size;

	if (!size || (skb->len > end ? remove_octets(skb, end, skb->len - end) : skb_change_tail(skb, end, 0)))
		return 0;
	if (p->version == 4) {
		message->type = mtu ? 3 : 11;
		message->code = mtu ? 4 : 0;
		__be32 sender = p->v4.source;
		p->v4 = (struct ipv4){ .version_length = 0x45, .tos = 0xc0, .length = net16(header + size),
				       .ttl = ICMP_TTL, .protocol = ICMP, .source = from->ipv4, .destination = sender };
		if (store_ipv4(skb, at, &p->v4))
			return 0;
	} else {
		message->type = mtu ? 2 : 3;
		p->v6.version_class_flow = net32(6 << 28);
		p->v6.length = net16(size);
		p->v6.protocol = ICMPV6;
		p->v6.ttl = ICMP_TTL;
		__builtin_memcpy(p->v6.destination, p->v6.source, 16);
		__builtin_memcpy(p->v6.source, from->ipv6, 16);
		if (store(skb, at, &p->v6, sizeof p->v6))
			return 0;
		sum = csum_diff(0, 0, p->v6.source, 32, net32(size + ICMPV6));
	}
	message->checksum = fold(csum_diff(0, 0, message, sizeof *message, sum));
	p->ttl = ICMP_TTL;
	return !store(skb, at + header, message, bounded_size(size, sizeof state->room));
}

/*
 * Sends an error that has no labels by the kernel's routes. IPv4 would not forward one from our own address, so it goes
 * back where the packet came from, past NAT. With ECMP, IPv6 might look for another link's next hop there.
 */
INLINE int route_error(struct __sk_buff *skb, const struct packet *p)
{
	__u8 loopback_mac[ETH_ALEN] = {};

	skb_change_type(skb, PACKET_HOST); /* or the loopback interface would not take it */
	if (p->version == 6)
		return skb_store_bytes(skb, 0, loopback_mac, ETH_ALEN, 0) ? TC_ACT_SHOT : redirect(LOOPBACK_IFINDEX, 0);
	return redirect_neigh(p->origin ?: LOOPBACK_IFINDEX, 0, 0, 0);
}

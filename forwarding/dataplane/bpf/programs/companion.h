/*
 * The companion of the kernel's own MPLS, compiled as a part of mpls.c. Its maps hold a copy of our routes.
 *
 * lsrd_kernel_in counts what the kernel is about to switch. It also pops the labels after which the packet is looked up
 * again: the kernel does that by way of lo, which the firewall then takes for the incoming interface, and which
 * traceroute shows as a hop. lsrd_kernel_out counts what the kernel has imposed labels on.
 */

#define SWITCHED 0x4c55 /* in tc_index: this packet came labelled, so no prefix counts it */
#define TOO_BIG_MARK 0x4c535442 /* in skb->mark: slow_path.py takes a copy of this packet */

HELPER(skb_load_bytes_relative, long, const void *skb, __u32 offset, void *to, __u32 length, __u32 start);

/* Whether offset 0 is the network header. It is not on a link with a header other than Ethernet's, as InfiniBand. */
INLINE int has_no_link_header(struct __sk_buff *skb)
{
	__u64 first = 0, network = 0;

	skb_load_bytes(skb, 0, &first, sizeof first);
	return !skb_load_bytes_relative(skb, 0, &network, sizeof network, BPF_HDR_START_NET) && first == network;
}

/* Whether a payload of this size is too big for one of a group's paths. */
GLOBAL int exceeds_path(struct packet *p, const struct group *group, __u32 index, __u32 size)
{
	if (!p || !group)
		return 0;
	const struct path *path = &group->paths[bounded(index, MAX_PATHS)];
	struct interface *out = interface(path->next_hop.ifindex);

	if (!out)
		return 0;
	p->top = path->column ? cell(path->column, p->row) : IMPLICIT_NULL;
	p->mtu = p->labelled_mtu = out->mtu;
	return size > payload_mtu(p, path);
}

/* Counts what the kernel will do with the label just popped, and leaves the packet to it with that label on top. */
GLOBAL int count_switched(struct __sk_buff *skb, struct packet *p, const struct group *group, const struct key *key)
{
	if (!p || !group || !key)
		return TC_ACT_UNSPEC;
	__u32 size = skb->gso_size ? p->headers + skb->gso_size : skb->len - payload_at(p), exceeded = 0;

	p->alert = 0; /* the kernel cannot push it back */
	for (__u32 i = 0; i < MAX_PATHS && i < group->count; i++)
		exceeded += exceeds_path(p, group, i, size);
	if (exceeded == group->count || (exceeded && !skb->mark)) /* the host's own mark stays on a packet that may fit */
		skb->mark = TOO_BIG_MARK;
	if (p->ttl == 1)
		drop(TTL_EXPIRED);
	else if (exceeded == group->count && (skb->gso_size || !may_fragment(p)))
		drop(TOO_BIG);
	else
		count_for_path(skb, p, key, &group->paths[0]);
	skb->tc_index = SWITCHED;
	return TC_ACT_UNSPEC;
}

/* Removes the labels above the one just popped, which takes over their TTL. */
GLOBAL int expose_last_popped(struct __sk_buff *skb, const struct packet *p)
{
	if (!p || !labels_done(p))
		return 0;
	__u32 above = labels_done(p);
	__be32 exposed = net32((label_entry(skb, above) & ~TTL_BITS) | p->ttl);

	return store(skb, ETH_HLEN + 4 * above, &exposed, sizeof exposed) || resize(skb, -4 * above, ETH_P_MPLS_UC);
}

/* As apply_entry, but a label that has paths, or that is not ours, goes on to the kernel. */
GLOBAL int end_or_count(struct __sk_buff *skb, struct packet *p, const struct key *key)
{
	if (!p || !key)
		return TC_ACT_SHOT;
	struct group *group = group_of(p, cell(ROW_OF_LABEL, net32(key->address[0])));
	int last = p->popped == p->depth;

	if (!group || (group->count && !(last && has_longer_route(p)))) {
		if (group)
			count_switched(skb, p, group, key);
		return expose_last_popped(skb, p) ? drop(REWRITE_FAILED) : TC_ACT_UNSPEC;
	}
	if (group->ends_early && !last)
		return drop(LSP_ENDS_EARLY);
	count(skb, p, key);
	return NEXT_LABEL;
}

/* As follow_labels. */
INLINE int end_or_count_all(struct __sk_buff *skb, struct packet *p, const struct settings *config)
{
	struct key key = {};

	for (int i = 0; i < MAX_POPS; i++) {
		int step = pop(skb, p, &key, config->uniform), verdict;

		if (step != FORWARD && step != POPPED)
			return drop(step);
		if (step == FORWARD && (verdict = end_or_count(skb, p, &key)) != NEXT_LABEL)
			return verdict;
		if (p->popped == p->depth)
			return deliver(skb, p, config);
	}
	return drop(MALFORMED);
}

/* Whether the first label that is not reserved is ours, or lies too deep to tell. */
GLOBAL int leads_to_our_label(struct __sk_buff *skb)
{
	for (__u32 i = 0; i < MAX_POPS; i++) {
		__u32 word = label_entry(skb, i);

		if (LABEL(word) >= FIRST_LABEL)
			return cell(ROW_OF_LABEL, LABEL(word)) != ABSENT;
		if (word & BOTTOM)
			return 0;
	}
	return 1;
}

SEC("tc") int lsrd_kernel_in(struct __sk_buff *skb)
{
	if (!is_labelled_for_us(skb))
		return TC_ACT_UNSPEC;
	struct settings *config = first_value(&settings);
	struct interface *in = interface(skb->ifindex);
	struct packet p = { .link_header = ETH_HLEN };

	if (!config || !in || (!in->is_ethernet && !has_no_link_header(skb)))
		return TC_ACT_UNSPEC;
	if ((skb->vlan_present && skb_vlan_pop(skb)) || (!in->is_ethernet && add_link_header(skb)))
		return drop(REWRITE_FAILED);
	if (!in->mpls_input) /* another program may have turned the kernel's input on */
		return leads_to_our_label(skb) ? drop(INTERFACE_DISABLED) : TC_ACT_UNSPEC;
	__u32 top = LABEL(label_entry(skb, 0));

	if (top >= FIRST_LABEL && cell(ROW_OF_LABEL, top) == ABSENT)
		return TC_ACT_UNSPEC;
	if (!parse_labelled(skb, &p, 0))
		return drop(MALFORMED);
	int verdict = end_or_count_all(skb, &p, config);

	return verdict == TC_ACT_SHOT && p.is_request ? to_responder(skb) : verdict;
}

/* Whether a packet leaves by the link of one of a group's paths, and with as many labels and the same one on top. */
GLOBAL int took_path(struct __sk_buff *skb, struct packet *p, const struct group *group, __u32 index)
{
	if (!p || !group)
		return 0;
	const struct path *path = &group->paths[bounded(index, MAX_PATHS)];
	__be32 word = 0;

	if (path->next_hop.ifindex != skb->ifindex)
		return 0;
	p->top = path->column ? cell(path->column, p->row) : IMPLICIT_NULL;
	skb_load_bytes(skb, p->link_header, &word, sizeof word);
	return p->depth == labels_pushed(p, path) &&
	       (!p->depth || LABEL(net32(word)) == (p->top == IMPLICIT_NULL ? LABEL(path->stack[0]) : p->top));
}

SEC("tc") int lsrd_kernel_out(struct __sk_buff *skb)
{
	if (skb->tc_index == SWITCHED) {
		skb->tc_index = 0;
		if (skb->mark == TOO_BIG_MARK)
			skb->mark = 0;
		return TC_ACT_UNSPEC;
	}
	struct interface *out = interface(skb->ifindex);

	/* What slow_path.py has the kernel switch comes from lo. */
	if (!out || skb->vlan_present || skb->ingress_ifindex == LOOPBACK_IFINDEX)
		return TC_ACT_UNSPEC;
	struct packet p = { .link_header = out->is_ethernet ? ETH_HLEN : 0 };
	struct key key = {};

	if (is_ip(skb))
		parse_ip(skb, &p, 0);
	else if (skb->protocol == net16(ETH_P_MPLS_UC))
		parse_labelled(skb, &p, 0);
	struct prefix *prefix = may_enter_lsp(&p) ? match_prefix(&p, &key, 0) : 0;
	struct group *group = prefix ? group_of(&p, prefix->row) : 0;

	if (!prefix || !group)
		return TC_ACT_UNSPEC;
	for (__u32 i = 0; i < MAX_PATHS && i < group->count; i++) {
		if (took_path(skb, &p, group, i)) {
			p.link_header += 4 * p.depth; /* it arrived without labels */
			p.depth = 0;
			mask_key(&key, prefix->length);
			count_for_path(skb, &p, &key, &group->paths[bounded(i, MAX_PATHS)]);
			break;
		}
	}
	return TC_ACT_UNSPEC;
}

/* Finding the entry of a label or prefix, counting for it, and choosing among its paths. */

#define NO_PATH -1
#define OTHER_HOP MAX_PATHS
#define NEXT_LABEL 0x100 /* in place of a verdict: the label has yet to be dealt with, or what it covered */

/* Adds to this CPU's counter for an entry, whose key it completes. */
INLINE void add_to_counter(struct key *key, __u64 packets, __u64 octets)
{
	key->cpu = get_smp_processor_id();
	struct counter *counter = map_lookup_elem(&counters, key);

	if (counter) {
		counter->packets += packets;
		counter->octets += octets;
	} else {
		map_update_elem(&counters, key, &(struct counter){ packets, octets }, BPF_NOEXIST);
	}
}

/* How many segments follow the first, if each repeats these headers. */
INLINE __u32 more_segments(const struct __sk_buff *skb, __u32 size, __u32 headers)
{
	return skb->gso_size && size > headers ? (size - headers - 1) / skb->gso_size : 0;
}

/* Counts a packet, or all segments of a GSO packet, for an entry. */
GLOBAL int count(struct __sk_buff *skb, const struct packet *p, const struct key *entry)
{
	if (!p || !entry || !entry->bits)
		return 0;
	struct key key = *entry;
	__u32 size = skb->len - p->link_header, headers = 4 * p->depth + p->headers;
	__u64 more = more_segments(skb, size, headers);

	add_to_counter(&key, 1 + more, size + more * headers);
	return 0;
}

/* Counts a packet for its entry, and for the LSP that its path enters. */
INLINE void count_for_path(struct __sk_buff *skb, const struct packet *p, const struct key *key, const struct path *path)
{
	count(skb, p, key);
	if (path->enters.bits)
		count(skb, p, &path->enters);
}

/* Turns the key that was looked up into that of the counter of the prefix that matched. */
GLOBAL int mask_key(struct key *key, __u32 length)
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

/* The group of a row, which it notes in `p` together with the length of its FEC. */
INLINE struct group *group_of(struct packet *p, __u32 row)
{
	__u32 word = row == ABSENT ? ABSENT : cell(GROUP_OF_ROW, row);
	struct group_key key = { 32, word >> 8 };

	p->row = row;
	p->fec_length = word;
	return word == ABSENT ? 0 : map_lookup_elem(&groups, &key);
}

/* The longest prefix that matches the packet's destination, or else its source. Leaves the key that was looked up. */
INLINE struct prefix *match_prefix(const struct packet *p, struct key *key, int of_source)
{
	*key = (struct key){ .bits = KEY_BITS, .version = p->version };
	if (p->version == 4)
		key->address[0] = of_source ? p->v4.source : p->v4.destination;
	else
		__builtin_memcpy(key->address, of_source ? p->v6.source : p->v6.destination, 16);
	return map_lookup_elem(&prefixes, key);
}

/*
 * Whether the destination lies in the row's FEC, and we have a longer route to it. The LSP then ends here, at a
 * deaggregation point (RFC 3031 section 4.1.4).
 */
GLOBAL int has_longer_route(const struct packet *p)
{
	struct key key;

	if (!p || p->fec_length >= (p->version == 4 ? 32 : 128) || !may_enter_lsp(p))
		return 0;
	struct prefix *prefix = match_prefix(p, &key, 0);

	if (!prefix || prefix->length <= p->fec_length)
		return 0;
	key.bits = KEY_HEAD_BITS + p->fec_length;
	prefix = map_lookup_elem(&prefixes, &key);
	return prefix && prefix->row == p->row;
}

/* Notes in `p` what sending by one of a group's paths takes. Returns 0 if it lacks a valid label or a neighbour. */
GLOBAL int try_path(struct packet *p, const struct group *group, __u32 index)
{
	if (!p || !group)
		return 0;
	const struct path *path = &group->paths[bounded(index, MAX_PATHS)];
	struct next_hop next_hop = path->next_hop;
	struct interface *out = interface(next_hop.ifindex);

	p->top = path->column ? cell(path->column, p->row) : IMPLICIT_NULL;
	if (!out || p->top == ABSENT || (group->signalled >> bounded(index, MAX_PATHS) & 1 && has_expired()))
		return 0;
	p->mtu = out->mtu;
	p->labelled_mtu = out->labelled_mtu;
	if (!out->is_ethernet)
		return 1;
	__u8 *neighbour = map_lookup_elem(&neighbours, &next_hop);

	if (!neighbour)
		return 0;
	__builtin_memcpy(p->macs, neighbour, ETH_ALEN);
	__builtin_memcpy(p->macs + ETH_ALEN, out->mac, ETH_ALEN);
	return 1;
}

/* The weight of a path that is in a set, or else 0. It has no branch, which the verifier would follow for each path. */
INLINE __u32 weight_in(const struct group *group, __u32 set, __u32 index)
{
	return group->paths[index].weight * bounded(set >> index, 2);
}

/* The index of the path that a hash picks from a set, which has a bit for each. layout.pick_path does the same. */
GLOBAL __u32 pick_path(const struct group *group, __u32 set, __u32 hash)
{
	__u32 total = 0, i;

	if (!group || set == 1)
		return 0;
	for (i = 0; i < MAX_PATHS; i++)
		total += weight_in(group, set, i);
	__u32 point = (__u64)mix(mix(hash, 0), 0) * total >> 32;

	for (i = 0; i < MAX_PATHS - 1 && point >= weight_in(group, set, i); i++)
		point -= weight_in(group, set, i);
	return i;
}

/*
 * The index of the packet's path, noted as by try_path, or NO_PATH. A flow whose path cannot be used moves to one that
 * can, so a link fails over as soon as its neighbours are removed, whatever the number of entries.
 */
GLOBAL int choose_path(struct packet *p, const struct group *group)
{
	if (!p || !group)
		return NO_PATH;
	__u32 active = (1 << bounded(group->count, 32)) - 1, usable = 0, index = pick_path(group, active, p->hash);

	if (try_path(p, group, index))
		return index;
	for (__u32 i = 0; i < MAX_PATHS && i < group->count_with_standby; i++)
		usable |= try_path(p, group, i) << i;
	index = pick_path(group, usable & active ?: usable, mix(p->hash, 1));
	return usable && try_path(p, group, index) ? index : NO_PATH;
}

INLINE int same_mac(const __u8 *one, const __u8 *other)
{
	const __u16 *a = (const __u16 *)one, *b = (const __u16 *)other;

	return !((a[0] ^ b[0]) | (a[1] ^ b[1]) | (a[2] ^ b[2]));
}

/* Whether the kernel has addressed the frame to a next hop. Where we have just lost its MAC, `if_unknown` decides. */
GLOBAL int goes_to(struct __sk_buff *skb, const struct packet *p, const struct next_hop *hop, int if_unknown)
{
	if (!p || !hop || hop->ifindex != skb->ifindex)
		return 0;
	if (!p->link_header)
		return 1;
	struct next_hop key = *hop;
	__u8 *neighbour = map_lookup_elem(&neighbours, &key);

	return neighbour ? same_mac(neighbour, p->macs) : if_unknown;
}

/*
 * Where the kernel has routed the packet: the index of a path, OTHER_HOP, or NO_PATH if it did not go by the prefix's
 * route, but by a policy rule for instance. `p->macs` must hold the frame's addresses.
 */
GLOBAL int routed_to(struct __sk_buff *skb, const struct packet *p, const struct group *group)
{
	if (!p || !group)
		return NO_PATH;
	for (__u32 i = 0; i < MAX_PATHS && i < group->count_with_standby; i++)
		if (goes_to(skb, p, &group->paths[i].next_hop, group->steer))
			return i;
	for (__u32 i = 0; i < MAX_PATHS && i < group->other_count; i++)
		if (goes_to(skb, p, &group->others[i], 0))
			return OTHER_HOP;
	return NO_PATH;
}

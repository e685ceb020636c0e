/*
 * The fast path for the commonest work: swapping or popping the top of one or two labels, with one path and nothing to
 * report. Each CPU remembers what the maps said about a label, until the process next writes to any of them.
 */

#define DECISIONS 8192 /* for each CPU */
#define TALLIES 8192

/* An Ethernet header after two more octets, so that it is copied in two words, and what follows is aligned. */
struct link_header {
	__u16 padding;
	__u8 macs[2 * ETH_ALEN];
	__be16 ethertype;
} __attribute__((aligned(8)));

struct decision {
	struct link_header header; /* for a pop it names a tag, which remove_tag then takes the label for */
	__u64 generation;
	__u64 jiffies; /* when it was last known not to have expired */
	__u32 label;
	__u32 origin;
	__u32 ifindex; /* of the link to send on; 0 if the label is not for the fast path */
	__u32 top;
	__u32 mtu;
	__u32 labelled_mtu;
	__u8 fec_length;
	__u8 signalled;
	__u8 uniform;
	__u8 has_tally;
};

MAP(decisions, PERCPU_ARRAY, __u32, struct decision, DECISIONS, 0);
MAP(generation, ARRAY, __u32, __u64, 1, 0); /* changes after each write that may outdate a decision */
/*
 * Counters that are quicker to find than those in the trie, to which they are added. A label has the one at its number
 * modulo TALLIES, if it was the first to ask for that. The process frees it with the label's entry.
 */
MAP(tallies, PERCPU_ARRAY, __u32, struct counter, TALLIES, 0);
MAP(tally_owners, ARRAY, __u32, __u32, TALLIES, 0);
HELPER(jiffies64, __u64, void);
HELPER(csum_update, __s64, void *skb, __u32 sum);

/* Completes a decision that has its label and origin. */
GLOBAL int decide(struct decision *d)
{
	struct settings *config = first_value(&settings);
	struct packet p = {};

	if (!d || !config)
		return 0;
	struct interface *in = interface(d->origin);
	struct group *group = group_of(&p, cell(ROW_OF_LABEL, d->label));

	d->ifindex = 0;
	if (!in || !in->mpls_input || !in->is_ethernet || !group || group->count != 1 || group->incoming_ifindex)
		return 0;
	if (group->paths[0].depth || group->paths[0].enters.bits || !try_path(&p, group, 0))
		return 0;
	__u32 slot = d->label % TALLIES, *owner = map_lookup_elem(&tally_owners, &slot);

	if (owner && !*owner)
		__sync_val_compare_and_swap(owner, 0, d->label);
	d->has_tally = owner && *(volatile __u32 *)owner == d->label;
	d->ifindex = group->paths[0].next_hop.ifindex;
	d->top = p.top;
	d->mtu = p.mtu;
	d->labelled_mtu = p.labelled_mtu;
	d->fec_length = p.fec_length;
	d->signalled = group->signalled & 1;
	d->uniform = config->uniform;
	__builtin_memcpy(d->header.macs, p.macs, sizeof p.macs);
	d->header.ethertype = net16(p.top == IMPLICIT_NULL ? ETH_P_8021Q : ETH_P_MPLS_UC);
	return 0;
}

INLINE void count_decided(const struct decision *d, __u32 packets, __u32 octets)
{
	__u32 slot = d->label % TALLIES;
	struct counter *tally = d->has_tally ? map_lookup_elem(&tallies, &slot) : 0;

	if (tally) {
		tally->packets += packets;
		tally->octets += octets;
	} else {
		add_to_counter(&(struct key){ .bits = KEY_BITS, .address = { net32(d->label) } }, packets, octets);
	}
}

/* The start of a frame. */
struct start {
	struct link_header header;
	union {
		struct {
			__be32 entry;
			union {
				__be32 next_entry;
				struct ipv4 v4;
				struct {
					__u8 before_hop_limit[7];
					__u8 hop_limit;
				};
			};
		};
		__u32 words[4]; /* all that may change after the Ethernet header */
	};
};

INLINE __u64 sum_of(const struct start *start)
{
	return (__u64)start->words[0] + start->words[1] + start->words[2] + start->words[3];
}

/* Writes the start of a frame back in one call. skb->csum does not cover the Ethernet header. */
INLINE long store_start(struct __sk_buff *skb, const struct start *start, __u64 old_sum)
{
	__u64 change = sum_of(start) + 4 * 0xffffffffull - old_sum;

	change = (__u32)change + (change >> 32);
	csum_update(skb, change + (change >> 32));
	return skb_store_bytes(skb, 0, start->header.macs, ETH_HLEN + sizeof start->words, 0);
}

/* The octets of labels, IP and TCP that each segment of a GSO packet repeats; 0 if it is not TCP. */
GLOBAL __u32 repeated_headers(struct __sk_buff *skb, __u32 depth)
{
	struct packet p = { .link_header = ETH_HLEN, .depth = depth };

	parse_ip(skb, &p, 0);
	return p.protocol == TCP ? 4 * depth + p.headers : 0;
}

/* Turns the top label into a tag for remove_tag, and passes its TTL down. Returns 0 if it covers no label or IP. */
INLINE int prepare_pop(struct start *start, __u32 size, __u32 ttl, int uniform)
{
	__u32 version = start->v4.version_length >> 4, protocol = ETH_P_MPLS_UC;

	if (!(net32(start->entry) & BOTTOM)) {
		if (uniform)
			start->next_entry = net32((net32(start->next_entry) & ~TTL_BITS) | ttl);
	} else if (version == 4 && start->v4.version_length >= 0x45 && size >= 4 + sizeof(struct ipv4)) {
		protocol = ETH_P_IP;
		if (uniform && ttl < start->v4.ttl)
			change_ipv4(&start->v4, &start->v4.ttl_and_protocol, net16(ttl << 8 | start->v4.protocol));
	} else if (version == 6 && size >= 4 + sizeof(struct ipv6)) {
		protocol = ETH_P_IPV6;
		if (uniform && ttl < start->hop_limit)
			start->hop_limit = ttl;
	} else {
		return 0;
	}
	start->entry = net32(protocol);
	return 1;
}

/* The decision for a label that has just arrived, if the fast path may act on it. */
INLINE struct decision *find_decision(__u32 label, __u32 origin)
{
	__u32 slot = (label + origin * 2531) % DECISIONS;
	struct decision *d = map_lookup_elem(&decisions, &slot);
	__u64 *now = first_value(&generation);

	if (!d || !now)
		return 0;
	if (d->generation != *now || d->label != label || d->origin != origin) {
		*d = (struct decision){ .generation = *now, .label = label, .origin = origin };
		decide(d);
	}
	if (d->signalled && d->jiffies != jiffies64()) { /* which costs no call */
		if (has_expired())
			return 0;
		d->jiffies = jiffies64();
	}
	return d->ifindex ? d : 0;
}

/* Returns NEXT_LABEL, with the frame untouched, if the frame is not for the fast path. */
GLOBAL int switch_fast(struct __sk_buff *skb)
{
	void *data = (void *)(long)skb->data + ETH_HLEN;
	struct start start;

	if (data + sizeof start.words <= (void *)(long)skb->data_end)
		__builtin_memcpy(start.words, __builtin_assume_aligned(data, 4), sizeof start.words);
	else if (skb_load_bytes(skb, ETH_HLEN, start.words, sizeof start.words))
		return NEXT_LABEL;
	__u32 word = net32(start.entry), ttl = (word & TTL_BITS) - 1, size = skb->len - ETH_HLEN, headers = 0;
	struct decision *d = (int)ttl > 0 && !skb->vlan_present ? find_decision(LABEL(word), skb->ifindex) : 0;
	__u64 old_sum = sum_of(&start);

	if (!d)
		return NEXT_LABEL;
	int is_last = word & BOTTOM, pops = d->top == IMPLICIT_NULL;

	if (is_last ? d->fec_length < (start.v4.version_length >> 4 == 4 ? 32 : 128) : !(net32(start.next_entry) & BOTTOM))
		return NEXT_LABEL; /* there may be a longer route, or the stack may be malformed */
	if (skb->gso_size && !(headers = repeated_headers(skb, is_last ? 1 : 2)))
		return NEXT_LABEL;
	if ((headers ? headers + skb->gso_size : size) - 4 * pops > (pops && is_last ? d->mtu : d->labelled_mtu))
		return NEXT_LABEL;
	if (!pops) {
		start.entry = net32(d->top << 12 | (word & (CLASS_BITS | BOTTOM)) | ttl);
	} else if (!prepare_pop(&start, size, ttl, d->uniform)) {
		return NEXT_LABEL;
	} else if (is_last) {
		skb->tc_index = SENT_BY_US;
	}
	__u32 more = headers ? more_segments(skb, size, headers) : 0;

	count_decided(d, 1 + more, size + more * headers);
	start.header = d->header;
	asm volatile("" : "+r"(skb)); /* or clang keeps a pointer to a field, which the verifier refuses */
	if (store_start(skb, &start, old_sum) || (pops && (prepare_to_grow(skb) || remove_tag(skb))))
		return drop(REWRITE_FAILED);
	return redirect(d->ifindex, 0);
}

/*
 * Having the kernel push the labels of a TCP packet, by the tc action `mpls`. That notes where the IP header is, so a GSO
 * packet can stay whole: a NIC, the kernel or a neighbour on the same machine can segment it when it must.
 *
 * The packet is sent on the GSO path, but only as far as its egress filters. There lsrd_push and the action take turns
 * until all labels are on, and the packet goes to its link without crossing a queue.
 */

#define BEING_PUSHED 0x4c56 /* in tc_index */
#define MAX_PUSHED 3
enum { STILL_TO_PUSH = LINK + 1, NEXT_TO_PUSH }; /* words of skb->cb; the last three hold labels, the lowest first */

#define FLOWS 16384
#define TRIAL_PERIOD 31 /* the bits of a time in nanoseconds that make about 2 s */
#define EINVAL 22

/* For each flow with GSO packets: its hash, then the period of its last trial, then a bit for success. */
MAP(trials, ARRAY, __u32, __u64, FLOWS, 0);

/* Notes a label for lsrd_push, below those noted before. */
INLINE void note_label(struct __sk_buff *skb, __be32 entry)
{
	skb->cb[NEXT_TO_PUSH + 2] = skb->cb[NEXT_TO_PUSH + 1];
	skb->cb[NEXT_TO_PUSH + 1] = skb->cb[NEXT_TO_PUSH];
	skb->cb[NEXT_TO_PUSH] = entry;
}

INLINE void prepare_push(struct __sk_buff *skb, __u32 ifindex, __u32 labels)
{
	skb->cb[LINK] = ifindex;
	skb->cb[STILL_TO_PUSH] = labels;
	skb->tc_index = BEING_PUSHED;
}

/* The action drops what still counts as a tunnel's packet. This call, which cannot succeed, checks that first. */
INLINE int is_encapsulated(struct __sk_buff *skb)
{
	__u64 impossible = BPF_F_ADJ_ROOM_ENCAP_L3_IPV4 | BPF_F_ADJ_ROOM_ENCAP_L2(1);

	return skb_adjust_room(skb, 0, BPF_ADJ_ROOM_MAC, impossible) != -EINVAL;
}

/*
 * Whether the kernel may push the labels of a packet. If a tunnel on this machine has carried a GSO packet, the action
 * keeps that tunnel's inner protocol, and nothing can segment the result. No program can see that, so now and then a
 * copy of one is labelled and segmented on trial. The small packets of a flow go the way of its large ones, for order.
 */
GLOBAL int kernel_may_push(struct __sk_buff *skb, const struct packet *p)
{
	struct settings *config = first_value(&settings);

	if (!p || !config || !config->kernel_pushes || p->protocol != TCP || prepare_to_grow(skb) || is_encapsulated(skb))
		return 0;
	__u32 slot = p->hash % FLOWS;
	__u64 *stored = map_lookup_elem(&trials, &slot);

	if (!stored)
		return 0;
	__u64 trial = *stored;

	if (!skb->gso_size)
		return trial >> 32 != p->hash || trial & 1;
	__u64 due = (__u64)p->hash << 32 | (__u32)((ktime_get_coarse_ns() + p->hash) >> TRIAL_PERIOD << 1);

	if ((trial & ~1ull) != due) {
		prepare_push(skb, 0, 1);
		*stored = trial = due | !clone_redirect(skb, config->gso_path_ifindex, 0);
		skb->tc_index = 0;
	}
	return trial & 1;
}

/* Runs before the action, and again after each label that the action has pushed. */
SEC("tc") int lsrd_push(struct __sk_buff *skb)
{
	if (skb->tc_index != BEING_PUSHED)
		return TC_ACT_OK;
	if (skb->protocol == net16(ETH_P_MPLS_UC)) {
		__be32 entry = skb->cb[NEXT_TO_PUSH];

		if (store(skb, ETH_HLEN, &entry, sizeof entry))
			return drop(REWRITE_FAILED);
		skb->cb[NEXT_TO_PUSH] = skb->cb[NEXT_TO_PUSH + 1];
		skb->cb[NEXT_TO_PUSH + 1] = skb->cb[NEXT_TO_PUSH + 2];
		skb->cb[STILL_TO_PUSH]--;
	}
	if (skb->cb[STILL_TO_PUSH])
		return TC_ACT_UNSPEC;
	skb->tc_index = 0;
	return skb->cb[LINK] ? redirect(skb->cb[LINK], 0) : TC_ACT_OK; /* a trial goes on, to be segmented */
}

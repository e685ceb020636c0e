/* Reading and rewriting a frame: an Ethernet header, any labels, and what may be IP. */

#define IPV4_EXPLICIT_NULL 0
#define ROUTER_ALERT 1
#define IPV6_EXPLICIT_NULL 2
#define IMPLICIT_NULL 3
#define ENTROPY_INDICATOR 7
#define FIRST_LABEL 16

#define LABEL(entry) ((entry) >> 12)
#define CLASS_BITS 0xe00
#define BOTTOM 0x100
#define TTL_BITS 0xff
#define VLAN_ID 0xfff
#define MAX_DEPTH 32 /* of a received stack */
#define MAX_FRAME 16384 /* that the kernel's helpers will enlarge */
#define MAX_SHRINK 4088 /* octets removed by one call of skb_adjust_room */

#define ICMP 1
#define TCP 6
#define UDP 17
#define FRAGMENT_HEADER 44
#define ICMPV6 58
#define SCTP 132
#define LSP_PING_PORT 3503
#define DONT_FRAGMENT 0x4000
#define MORE_FRAGMENTS 0x2000
#define FRAGMENT_OFFSET 0x1fff

struct ipv4 {
	__u8 version_length;
	__u8 tos;
	__be16 length;
	__be16 id;
	__be16 fragment;
	union {
		struct {
			__u8 ttl;
			__u8 protocol;
		};
		__be16 ttl_and_protocol;
	};
	__u16 checksum;
	__be32 source;
	__be32 destination;
};

struct ipv6 {
	__be32 version_class_flow;
	__be16 length;
	__u8 protocol;
	__u8 ttl;
	__be32 source[4];
	__be32 destination[4];
};

struct fragment_header {
	__u8 protocol;
	__u8 reserved;
	__be16 place; /* the offset in octets, plus 1 if more follow */
	__be32 id;
};

/* What has been parsed of a packet, and what has been decided about it. */
struct packet {
	__u32 link_header; /* its size: ETH_HLEN, or 0 on a link without one */
	__u32 depth;
	__u32 version; /* of IP; 0 for another payload */
	__u32 hash;
	__u32 origin; /* the ifindex it came in by; 0 if it is our own */
	__u16 headers; /* octets of IP and TCP or UDP that each segment of a GSO packet repeats */
	__u16 protocol; /* of the transport */
	__be32 transport; /* the first word after the IP header: the ports, or the type of ICMP */
	union {
		struct ipv4 v4;
		struct ipv6 v6;
	};
	/* What is to be done with it. */
	__u32 popped;
	__u32 ttl; /* outgoing */
	__u32 class; /* in the place it has in a label stack entry */
	__u8 alert; /* whether a router alert label must go back on top, RFC 3032 section 2.1 */
	__u8 is_request; /* of LSP ping */
	__u8 raised_exception; /* a label that was popped is the router alert, or has no TTL left */
	__u8 by_kernel; /* whether the kernel pushes the labels, see push.h */
	__u8 own_ttl; /* whether new labels get `ttl` in the pipe model too */
	__u8 fec_length;
	__u32 row;
	/* Of the chosen path. */
	__u32 top; /* the row's own label */
	__u32 mtu;
	__u32 labelled_mtu;
	__u8 macs[2 * ETH_ALEN];
};

INLINE __u32 payload_at(const struct packet *p)
{
	return p->link_header + 4 * p->depth;
}

/* Mixes a word into a hash. layout.flow_hash does the same, to tell LSP traceroute which path a probe takes. */
INLINE __u32 mix(__u32 hash, __u32 word)
{
	hash ^= word;
	hash = (hash ^ hash >> 16) * 0x9e3779b1;
	return hash ^ hash >> 15;
}

/* The Internet checksum for a 32-bit sum. */
INLINE __u16 fold(__u32 sum)
{
	sum = (sum & 0xffff) + (sum >> 16);
	return ~(sum + (sum >> 16));
}

/* Reads the IP header, if there is one, and returns the hash with its flow mixed in. */
GLOBAL __u32 parse_ip(struct __sk_buff *skb, struct packet *p, __u32 hash)
{
	if (!p || skb_load_bytes(skb, payload_at(p), &p->v4, sizeof p->v4))
		return hash;
	__u32 at = payload_at(p), version = p->v4.version_length >> 4, protocol, whole = 1;

	if (version == 4 && p->v4.version_length >= 0x45) {
		at += 4 * (p->v4.version_length & 15);
		protocol = p->v4.protocol;
		whole = !(p->v4.fragment & net16(MORE_FRAGMENTS | FRAGMENT_OFFSET));
		hash = mix(mix(hash, p->v4.source), p->v4.destination);
	} else if (version == 6 && !skb_load_bytes(skb, at, &p->v6, sizeof p->v6)) {
		at += sizeof p->v6;
		protocol = p->v6.protocol;
		__u8 options[2];
		/* Hop-by-hop options, as in LSP ping. */
		if (protocol == 0 && !skb_load_bytes(skb, at, options, sizeof options)) {
			protocol = options[0];
			at += 8 + 8 * options[1];
		}
		for (int i = 0; i < 4; i++)
			hash = mix(hash, p->v6.source[i]);
		for (int i = 0; i < 4; i++)
			hash = mix(hash, p->v6.destination[i]);
	} else {
		return hash;
	}
	p->version = version;
	skb_load_bytes(skb, at, &p->transport, sizeof p->transport);
	p->protocol = protocol;
	if (skb->gso_size) {
		__u8 tcp_words = 0;
		if (protocol == TCP)
			skb_load_bytes(skb, at + 12, &tcp_words, 1);
		p->headers = at - payload_at(p) + (protocol == TCP ? 4 * (tcp_words >> 4) : 8);
	}
	hash = mix(hash, protocol);
	return whole && (protocol == TCP || protocol == UDP || protocol == SCTP) ? mix(hash, p->transport) : hash;
}

/* Whether it is addressed as an echo request is (RFC 8029 section 4.3). */
INLINE int is_echo_request(const struct packet *p)
{
	const __be32 *words = p->v6.destination;

	if (p->version == 6)
		return !words[0] && !words[1] && words[2] == net32(0xffff) && (__u8)words[3] == 127;
	return p->version == 4 && (__u8)p->v4.destination == 127;
}

/* Whether the labels cover the header of a pseudowire's associated channel (RFC 4385 section 5). */
INLINE int is_in_channel(const struct packet *p)
{
	return p->v4.version_length == 0x10;
}

/* Finds the depth, the payload and the hash. Returns 0 if the stack has no bottom. */
GLOBAL int parse_labelled(struct __sk_buff *skb, struct packet *p, __u32 hash)
{
	if (!p)
		return 0;
	__u32 entry = 0, depth = 0;

	while (!(entry & BOTTOM)) {
		__be32 word;
		if (depth == MAX_DEPTH || skb_load_bytes(skb, p->link_header + 4 * depth++, &word, sizeof word))
			return 0;
		entry = net32(word);
		hash = mix(hash, LABEL(entry)); /* an entropy label is one of these */
	}
	p->depth = depth;
	p->hash = parse_ip(skb, p, hash);
	p->is_request = is_echo_request(p) || is_in_channel(p);
	return 1;
}

/* The label stack entry at an index from the top, in host order. */
INLINE __u32 label_entry(struct __sk_buff *skb, __u32 index)
{
	__be32 word;

	skb_load_bytes(skb, ETH_HLEN + 4 * index, &word, sizeof word);
	return net32(word);
}

/* Writes to the packet, and keeps skb->csum right. */
INLINE long store(struct __sk_buff *skb, __u32 at, const void *from, __u32 length)
{
	return skb_store_bytes(skb, at, from, length, BPF_F_RECOMPUTE_CSUM);
}

/* Writes an IPv4 header without options, with a new checksum. */
INLINE long store_ipv4(struct __sk_buff *skb, __u32 at, struct ipv4 *header)
{
	header->checksum = 0;
	header->checksum = fold(csum_diff(0, 0, header, sizeof *header, 0));
	return store(skb, at, header, sizeof *header);
}

/* Changes a 16-bit word of an IPv4 header, and its checksum by RFC 1624, since the header may have options. */
INLINE void change_ipv4(struct ipv4 *header, __be16 *word, __be16 value)
{
	header->checksum = fold((__u16)~header->checksum + (__u16)~*word + value);
	*word = value;
}

/* Copies the label's TTL into IP, for the uniform model. It never rises, since the ingress may use the pipe model. */
GLOBAL int lower_ip_ttl(struct __sk_buff *skb, struct packet *p)
{
	if (!p || p->ttl >= (p->version == 4 ? p->v4.ttl : p->v6.ttl))
		return 0;
	if (p->version == 6) {
		p->v6.ttl = p->ttl;
		return store(skb, payload_at(p), &p->v6, 8);
	}
	change_ipv4(&p->v4, &p->v4.ttl_and_protocol, net16(p->ttl << 8 | p->v4.protocol));
	return store(skb, payload_at(p), &p->v4, sizeof p->v4);
}

HELPER(skb_pull_data, long, void *skb, __u32 length);
HELPER(sk_fullsock, struct bpf_sock *, struct bpf_sock *sock);

/*
 * Copies what a packet has in pages into its buffer, if a socket owns it. The kernel enlarges such a buffer without
 * raising skb->truesize. When it later joins packets, it takes truesize less the buffer for the size of the pages, and
 * warns if that is too little (skb_try_coalesce). So no pages may be left beside a buffer that has grown.
 */
INLINE long linearize_if_owned(struct __sk_buff *skb)
{
	return skb->sk ? skb_pull_data(skb, skb->len) : 0;
}

/* Comes before headers are added. TCP leaves room for them, and the segments of a GSO packet get new buffers. */
INLINE long prepare_to_grow(struct __sk_buff *skb)
{
	struct bpf_sock *owner = skb->sk;

	if (!owner || skb->gso_size || (long)skb->data_end - skb->data >= skb->len)
		return 0;
	owner = sk_fullsock(owner);
	return owner && owner->protocol != TCP && linearize_if_owned(skb);
}

/* Adds zeros before a frame. */
INLINE long prepend(struct __sk_buff *skb, __u32 octets)
{
	return prepare_to_grow(skb) || skb_change_head(skb, octets, 0);
}

/*
 * Sets skb->protocol from the Ethernet header. No helper does, but taking a VLAN tag out of a frame reads it from the
 * bytes after the tag. The first tag pushed stays outside the frame, so it takes two. If the header names a tag, that
 * is taken out too, and is then beside the frame.
 */
INLINE long read_protocol(struct __sk_buff *skb)
{
	return skb_vlan_push(skb, net16(ETH_P_8021Q), 0) || skb_vlan_push(skb, net16(ETH_P_8021Q), 0) ||
	       skb_vlan_pop(skb) || skb_vlan_pop(skb);
}

/* Removes the tag that the Ethernet header names. It is the quickest way to remove any four octets after that. */
INLINE long remove_tag(struct __sk_buff *skb)
{
	return read_protocol(skb) || skb_vlan_pop(skb);
}

INLINE long set_protocol(struct __sk_buff *skb, __be16 protocol)
{
	if (skb->protocol == protocol)
		return 0;
	return skb_store_bytes(skb, 2 * ETH_ALEN, &protocol, sizeof protocol, 0) || read_protocol(skb);
}

/* Adds room after the Ethernet header, or removes some, and sets the protocol. The helper accepts only IP. */
GLOBAL int resize(struct __sk_buff *skb, int octets, __u32 protocol)
{
	if (prepare_to_grow(skb)) /* set_protocol adds a tag for a moment */
		return -1;
	if (octets == -4) {
		__be16 tag_type = net16(ETH_P_8021Q), type = net16(protocol);

		return skb_store_bytes(skb, 2 * ETH_ALEN, &tag_type, sizeof tag_type, 0) ||
		       store(skb, ETH_HLEN + 2, &type, sizeof type) || remove_tag(skb);
	}
	if (octets) {
		if (skb->protocol == net16(ETH_P_MPLS_UC) &&
		    set_protocol(skb, net16(protocol == ETH_P_IPV6 ? ETH_P_IPV6 : ETH_P_IP)))
			return -1;
		if (skb_adjust_room(skb, octets, BPF_ADJ_ROOM_MAC, BPF_F_ADJ_ROOM_FIXED_GSO))
			return -1;
	}
	return set_protocol(skb, net16(protocol));
}

/* Removes octets from a frame, by moving up all that precedes them: skb_change_tail refuses a tunnel's packets. */
GLOBAL int remove_octets(struct __sk_buff *skb, __u32 at, __u32 octets)
{
	struct scratch *state = first_value(&scratch);

	if (!state || linearize_if_owned(skb))
		return -1;
	for (int i = 0; i < MAX_FRAME / sizeof state->moved && at > ETH_HLEN; i++) {
		__u32 left = at - ETH_HLEN;
		__u64 size = bounded_size(left < sizeof state->moved ? left : sizeof state->moved, sizeof state->moved);

		at -= size;
		if (skb_load_bytes(skb, at, state->moved, size) || store(skb, at + octets, state->moved, size))
			return -1;
	}
	for (int i = 0; i <= 0xffff / MAX_SHRINK && octets; i++) {
		__u32 size = octets < MAX_SHRINK ? octets : MAX_SHRINK;

		if (resize(skb, -size, net16(skb->protocol)))
			return -1;
		octets -= size;
	}
	return at > ETH_HLEN;
}

/* Gives a packet from a link without Ethernet framing the header that all other code expects. */
INLINE long add_link_header(struct __sk_buff *skb)
{
	__be16 protocol = skb->protocol;

	return prepend(skb, ETH_HLEN) || skb_store_bytes(skb, 2 * ETH_ALEN, &protocol, sizeof protocol, 0);
}

/* Makes room for labels on an IP packet, which the kernel goes on taking for one with a longer link header. */
INLINE long extend_link_header(struct __sk_buff *skb, __u32 labels)
{
	__be16 protocol = net16(ETH_P_MPLS_UC);

	return prepend(skb, 4 * labels) || skb_store_bytes(skb, 2 * ETH_ALEN, &protocol, sizeof protocol, 0);
}

/*
 * The size of an IP packet, or of its GSO segments. Unknown unless they are TCP: a tunnel's have more headers. So is
 * that of BIG TCP with a jumbo option, which Linux removes wrongly if it segments under labels.
 */
INLINE __u32 largest_packet(const struct __sk_buff *skb, const struct packet *p)
{
	if (!skb->gso_size)
		return skb->len - payload_at(p);
	return p->protocol == TCP && (p->version == 4 || p->v6.protocol == TCP) ? p->headers + skb->gso_size : ~0u;
}

INLINE __u32 ip_protocol(const struct packet *p)
{
	return p->version == 4 ? ETH_P_IP : ETH_P_IPV6;
}

/*
 * False for destinations that stay on the link or in the host, whatever prefix covers them, as in addresses.py.
 * LSP ping uses 127/8 and its IPv4-mapped form.
 */
INLINE int may_enter_lsp(const struct packet *p)
{
	if (p->version == 4) {
		__u32 address = net32(p->v4.destination);
		return address >> 24 != 127 && address >> 28 != 14 && address != ~0u;
	}
	const __be32 *words = p->v6.destination;
	__u32 first = net32(words[0]);

	if (p->version != 6 || first >> 24 == 0xff || first >> 22 == 0xfe80 >> 6)
		return 0;
	return first || words[1] || (words[2] ? words[2] != net32(0xffff) : words[3] != net32(1));
}

#define RESPONDER_MARK 0x4c535052 /* capture.py has it too */

/* Drops a frame, once LSP ping's socket has seen it: the kernel does nothing else with a frame for another host. */
INLINE int to_responder(struct __sk_buff *skb)
{
	skb->mark = RESPONDER_MARK;
	return skb_change_type(skb, PACKET_OTHERHOST) ? TC_ACT_SHOT : TC_ACT_OK;
}

/* A frame with a VLAN ID belongs to the VLAN's own interface. A tag with ID 0 only carries a priority. */
INLINE int is_labelled_for_us(const struct __sk_buff *skb)
{
	return skb->protocol == net16(ETH_P_MPLS_UC) && skb->pkt_type == PACKET_HOST &&
	       !(skb->vlan_present && skb->vlan_tci & VLAN_ID);
}

INLINE int may_fragment(const struct packet *p)
{
	return p->version == 4 && !(p->v4.fragment & net16(DONT_FRAGMENT));
}

/*
 * Whether it is the router's own VXLAN or Geneve over IPv6, on a usual port. We fragment that, as Linux does over IPv4.
 * If it knew the LSP's MTU it would drop such a packet, and tell no host whose IPv4 it had routed into the tunnel.
 */
INLINE int is_own_overlay(const struct packet *p)
{
	__u32 port = net32(p->transport) & 0xffff;

	if (p->origin || p->version != 6 || p->v6.protocol != UDP)
		return 0;
	return port == 4789 || port == 4790 || port == 6081 || port == 8472;
}

INLINE int is_ip(const struct __sk_buff *skb)
{
	return skb->protocol == net16(ETH_P_IP) || skb->protocol == net16(ETH_P_IPV6);
}

# A complete configuration for an edge router. It fits r1 of `lsrd lab up`.
#
#   lsrd check router.yaml          checks it without a router
#   lsrd config apply router.yaml   makes it the running configuration
#   lsrd explain PATH               says what any node means
#
# Addresses and routes are left to the host and its IGP.

routing-policy:
  defined-sets:
    prefix-sets:
      prefix-set:
        - name: loopbacks  # every /32 in 10.255.0.0/16
          mode: ipv4
          prefixes:
            prefix-list:
              - {ip-prefix: 10.255.0.0/16, mask-length-lower: 32, mask-length-upper: 32}

routing:
  control-plane-protocols:
    control-plane-protocol:
      - type: mpls-ldp
        name: ldp
        mpls-ldp:
          global:
            # An address on lo that the IGP announces. Sessions use it too.
            lsr-id: 10.255.0.1
            # Keep forwarding while lsrd or a peer restarts.
            graceful-restart: {enabled: true}
            # Tell peers when all labels have been sent, which shortens a restart.
            capability:
              end-of-lib: {enabled: true}
              typed-wildcard-fec: {enabled: true}
            address-families:
              ipv4:
                # Give labels only to the routers' loopback addresses.
                label-policy:
                  assign:
                    independent-mode: {prefix-list: loopbacks}
          discovery:
            interfaces:
              interface:  # one entry for each link to another LDP router
                - name: to-r2
                  address-families: {ipv4: {}}
          peers:
            # Sign every session with TCP-MD5. The peers need the same key.
            authentication: {key: change this key}

  mpls:
    # Push label 1000 on packets to 198.51.100.0/24. The next router needs a static LSP for that label.
    static-lsps:
      static-lsp:
        - name: to-customer
          in-segment:
            fec: {ip-prefix: 198.51.100.0/24}
          out-segment:
            nhlfe-single:
              next-hop-address: 10.0.1.2
              mpls-label-stack:
                entry:
                  - {id: 1, label: 1000}

    mpls-oam:
      # Answer LSP ping, but only from this network.
      enable: true
      responder:
        allowed-source: [10.0.0.0/8]
      # Probe the LSP to r3 every 500 ms, and send an event if it fails.
      monitors:
        monitor:
          - name: to-r3
            ldp-ip-prefix: 10.255.0.3/32
            interval: 500

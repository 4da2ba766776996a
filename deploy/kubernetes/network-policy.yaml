# A second fence behind camod's SSRF guard: its pods reach DNS and the public internet.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: camod-egress
spec:
  podSelector:
    matchLabels: {app: camod}
  policyTypes: [Egress]
  egress:
    # DNS at any address. No selector matches a node-local cache, and its address differs from
    # cluster to cluster. To narrow this, add a `to` with the one in a pod's /etc/resolv.conf.
    - ports:
        - {protocol: UDP, port: 53}
        - {protocol: TCP, port: 53}
    # Add your pod and service ranges to `except` if they are public ones.
    - to:
        - ipBlock:
            cidr: 0.0.0.0/0
            except:
              - 0.0.0.0/8
              - 10.0.0.0/8
              - 100.64.0.0/10
              - 127.0.0.0/8
              - 168.63.129.16/32
              - 169.254.0.0/16
              - 172.16.0.0/12
              - 192.168.0.0/16
              - 198.18.0.0/15
              - 224.0.0.0/3
        # NAT64, less the same ranges. For a gateway with a prefix of its own, add a block like
        # this one, and give camod that prefix in --nat64-prefix.
        - ipBlock:
            cidr: 64:ff9b::/96
            except:
              - 64:ff9b::/104
              - 64:ff9b::a00:0/104
              - 64:ff9b::6440:0/106
              - 64:ff9b::7f00:0/104
              - 64:ff9b::a83f:8110/128
              - 64:ff9b::a9fe:0/112
              - 64:ff9b::ac10:0/108
              - 64:ff9b::c0a8:0/112
              - 64:ff9b::c612:0/111
              - 64:ff9b::e000:0/99
        - ipBlock:
            cidr: 2000::/3
            # Teredo and 6to4, which can lead to any IPv4 address.
            except:
              - 2001::/32
              - 2002::/16
      ports:
        - {protocol: TCP}

# An address for each edge, at which devices of other edges open data connections. Add one for
# each further replica, and give it the DNS name POD.EDGE_DOMAIN.
apiVersion: v1
kind: Service
metadata:
  name: ringhaul-edge-0
spec:
  type: LoadBalancer
  externalTrafficPolicy: Local
  selector: {statefulset.kubernetes.io/pod-name: ringhaul-edge-0}
  ports:
    - {name: relay, port: 9000, targetPort: relay}
---
apiVersion: v1
kind: Service
metadata:
  name: ringhaul-edge-1
spec:
  type: LoadBalancer
  externalTrafficPolicy: Local
  selector: {statefulset.kubernetes.io/pod-name: ringhaul-edge-1}
  ports:
    - {name: relay, port: 9000, targetPort: relay}

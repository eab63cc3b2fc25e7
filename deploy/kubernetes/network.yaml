# Whoever reaches Dask can run code on it, and NATS's routes ask for no password. So only two ports are open to others.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: fleet
spec:
  podSelector: {}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector: {}
    - ports:
        - port: 8883
        - port: 9420

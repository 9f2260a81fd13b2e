apiVersion: v1
kind: Namespace
metadata:
  name: onlinekrig
  labels:
    pod-security.kubernetes.io/enforce: restricted
---
# Only the service, the scheduler and the workers reach dask.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: dask
spec:
  podSelector:
    matchExpressions:
      - {key: app, operator: In, values: [scheduler, worker]}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchExpressions:
              - {key: app, operator: In, values: [service, scheduler, worker]}

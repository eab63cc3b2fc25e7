apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: streamsleep
resources:
  - nats.yaml
  - postgres.yaml
  - dask.yaml
  - fleet.yaml
  - network.yaml
configMapGenerator:
  - name: nats
    files: [nats.conf]
  - name: clock
    literals: [TZ=UTC]  # The clock times in rules are read in this zone.
images:
  # Build deploy/docker/Dockerfile, push it, and name it here.
  - name: streamsleep
    newName: registry.example.org/streamsleep
    newTag: 0.1.0

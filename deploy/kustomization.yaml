# First run make_secrets.py, then: kubectl apply -k deploy
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: onlinekrig

resources:
  - kubernetes/namespace.yaml
  - kubernetes/service.yaml
  - kubernetes/dask.yaml
  - kubernetes/mosquitto.yaml

images:
  - name: onlinekrig
    newName: onlinekrig  # where you pushed it
    newTag: local

configMapGenerator:
  - name: mosquitto
    files: [mosquitto.conf, mosquitto.acl]

secretGenerator:
  - name: dask-key
    files: [secrets/dask.crt, secrets/dask.key]
  - name: tokens
    envs: [secrets/tokens.env]
  - name: service-config
    files: [secrets/onlinekrig.toml]
  - name: mosquitto-passwords
    files: [secrets/mosquitto.passwords]

apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: broker
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests: {storage: 2Gi}
---
apiVersion: v1
kind: Service
metadata:
  name: mosquitto
spec:
  selector: {app: mosquitto}
  ports:
    - {name: mqtt, port: 1883}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: mosquitto
spec:
  replicas: 1
  strategy: {type: Recreate}
  selector:
    matchLabels: {app: mosquitto}
  template:
    metadata:
      labels: {app: mosquitto}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 1883
        runAsGroup: 1883
        fsGroup: 1883
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: mosquitto
          image: eclipse-mosquitto:2.0
          command: [mosquitto, -c, /mosquitto/config/mosquitto.conf]
          ports:
            - {name: mqtt, containerPort: 1883}
          resources:
            requests: {cpu: 100m, memory: 128Mi}
            limits: {memory: 1Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: config, mountPath: /mosquitto/config/mosquitto.conf, subPath: mosquitto.conf}
            - {name: config, mountPath: /mosquitto/config/mosquitto.acl, subPath: mosquitto.acl}
            - {name: passwords, mountPath: /mosquitto/config/mosquitto.passwords, subPath: mosquitto.passwords}
            - {name: broker, mountPath: /mosquitto/data}
      volumes:
        - {name: config, configMap: {name: mosquitto}}
        - {name: passwords, secret: {secretName: mosquitto-passwords}}
        - {name: broker, persistentVolumeClaim: {claimName: broker}}

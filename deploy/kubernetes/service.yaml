# The log is SQLite: give it a block device, not a network file system.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: log
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests: {storage: 10Gi}
---
# Workers on any node write the maps.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: maps
spec:
  accessModes: [ReadWriteMany]
  resources:
    requests: {storage: 20Gi}
---
apiVersion: v1
kind: Service
metadata:
  name: onlinekrig
spec:
  selector: {app: service}
  ports:
    - {name: http, port: 8000}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: service
spec:
  replicas: 1  # the log has one writer
  strategy: {type: Recreate}
  selector:
    matchLabels: {app: service}
  template:
    metadata:
      labels: {app: service}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      terminationGracePeriodSeconds: 60
      containers:
        - name: service
          image: onlinekrig:local
          command: [onlinekrig, serve, --data, /data, --host, 0.0.0.0, --port, "8000",
                    --config, /etc/onlinekrig/onlinekrig.toml, --scheduler, "tls://scheduler:8786"]
          envFrom:
            - configMapRef: {name: dask}
            - secretRef: {name: tokens}
          ports:
            - {name: http, containerPort: 8000}
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 5
            failureThreshold: 120
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            timeoutSeconds: 10
            failureThreshold: 6
          resources:
            requests: {cpu: "1", memory: 1Gi}
            limits: {memory: 4Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: log, mountPath: /data}
            - {name: maps, mountPath: /data/maps}
            - {name: config, mountPath: /etc/onlinekrig, readOnly: true}
            - {name: dask-key, mountPath: /etc/dask-key, readOnly: true}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - {name: log, persistentVolumeClaim: {claimName: log}}
        - {name: maps, persistentVolumeClaim: {claimName: maps}}
        - {name: config, secret: {secretName: service-config}}
        - {name: dask-key, secret: {secretName: dask-key}}
        - {name: tmp, emptyDir: {}}

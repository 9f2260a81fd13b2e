apiVersion: v1
kind: ConfigMap
metadata:
  name: dask
data:
  DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION: "True"
  DASK_DISTRIBUTED__COMM__TLS__CA_FILE: /etc/dask-key/dask.crt
  DASK_DISTRIBUTED__COMM__TLS__SCHEDULER__CERT: /etc/dask-key/dask.crt
  DASK_DISTRIBUTED__COMM__TLS__SCHEDULER__KEY: /etc/dask-key/dask.key
  DASK_DISTRIBUTED__COMM__TLS__WORKER__CERT: /etc/dask-key/dask.crt
  DASK_DISTRIBUTED__COMM__TLS__WORKER__KEY: /etc/dask-key/dask.key
  DASK_DISTRIBUTED__COMM__TLS__CLIENT__CERT: /etc/dask-key/dask.crt
  DASK_DISTRIBUTED__COMM__TLS__CLIENT__KEY: /etc/dask-key/dask.key
---
apiVersion: v1
kind: Service
metadata:
  name: scheduler
spec:
  selector: {app: scheduler}
  ports:
    - {name: tls, port: 8786}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: scheduler
spec:
  replicas: 1
  strategy: {type: Recreate}
  selector:
    matchLabels: {app: scheduler}
  template:
    metadata:
      labels: {app: scheduler}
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
      containers:
        - name: scheduler
          image: onlinekrig:local
          command: [dask, scheduler, --protocol, tls, --interface, eth0, --port, "8786",
                    --no-dashboard, --dashboard-address, "127.0.0.1:0"]
          envFrom:
            - configMapRef: {name: dask}
          resources:
            requests: {cpu: 500m, memory: 512Mi}
            limits: {memory: 2Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: dask-key, mountPath: /etc/dask-key, readOnly: true}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - {name: dask-key, secret: {secretName: dask-key}}
        - {name: tmp, emptyDir: {}}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: worker
spec:
  replicas: 2
  selector:
    matchLabels: {app: worker}
  template:
    metadata:
      labels: {app: worker}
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
      containers:
        - name: worker
          image: onlinekrig:local
          command: [dask, worker, "tls://scheduler:8786", --interface, eth0, --nthreads, "2", --memory-limit, 4GiB,
                    --no-dashboard, --dashboard-address, "127.0.0.1:0"]
          envFrom:
            - configMapRef: {name: dask}
          resources:
            requests: {cpu: "2", memory: 2Gi}
            limits: {memory: 4Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: maps, mountPath: /data/maps}
            - {name: dask-key, mountPath: /etc/dask-key, readOnly: true}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - {name: maps, persistentVolumeClaim: {claimName: maps}}
        - {name: dask-key, secret: {secretName: dask-key}}
        - {name: tmp, emptyDir: {}}

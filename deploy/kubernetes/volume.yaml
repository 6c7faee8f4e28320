# A volume for pbc.yaml. Only the driver mounts it, so ReadWriteOnce is enough.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: study
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests:
      storage: 1Gi

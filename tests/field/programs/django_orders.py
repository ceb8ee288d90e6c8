"""A whole Django project in one file: a stock ModelViewSet with three actions. Run it with gunicorn."""

import os

import django
from django.conf import settings

UNTHROTTLED = "UNTHROTTLED" in os.environ

settings.configure(
    SECRET_KEY="for a test on loopback",
    ALLOWED_HOSTS=["127.0.0.1"],
    ROOT_URLCONF=__name__,
    INSTALLED_APPS=[
        *("django.contrib.auth", "django.contrib.contenttypes", "django.contrib.sessions"),
        *("rest_framework", "rest_framework.authtoken"),
    ],
    MIDDLEWARE=[
        "django.contrib.sessions.middleware.SessionMiddleware",
        "django.middleware.common.CommonMiddleware",
        "django.middleware.csrf.CsrfViewMiddleware",
        "django.contrib.auth.middleware.AuthenticationMiddleware",
    ],
    DATABASES={
        "default": {
            "ENGINE": "django.db.backends.sqlite3",
            "NAME": "orders.db",
            "ATOMIC_REQUESTS": "WITHOUT_TRANSACTIONS" not in os.environ,  # Django's default is false
            "OPTIONS": {"transaction_mode": "IMMEDIATE", "timeout": 60, "init_command": "PRAGMA synchronous=OFF"},
        }
    },
    TEMPLATES=[{"BACKEND": "django.template.backends.django.DjangoTemplates", "APP_DIRS": True}],
    STATIC_URL="/static/",
    PASSWORD_HASHERS=["django.contrib.auth.hashers.MD5PasswordHasher"],
    DEFAULT_AUTO_FIELD="django.db.models.AutoField",
    SPECTACULAR_SETTINGS={"TITLE": "Django orders", "DISABLE_ERRORS_AND_WARNINGS": True},
    REST_FRAMEWORK={
        "DEFAULT_AUTHENTICATION_CLASSES": [
            "rest_framework.authentication.TokenAuthentication",
            "rest_framework.authentication.SessionAuthentication",
        ],
        "DEFAULT_SCHEMA_CLASS": "drf_spectacular.openapi.AutoSchema",
        "DEFAULT_PERMISSION_CLASSES": ["rest_framework.permissions.IsAuthenticated"],
        "DEFAULT_THROTTLE_CLASSES": [
            "rest_framework.throttling.UserRateThrottle",
            "rest_framework.throttling.ScopedRateThrottle",
        ],
        "DEFAULT_THROTTLE_RATES": {"user": None, "reminders": None}
        if UNTHROTTLED
        else {"user": "150/hour", "reminders": "2/hour"},
    },
)
django.setup()

from django.contrib.auth.models import User  # noqa: E402
from django.core.management import call_command  # noqa: E402
from django.core.wsgi import get_wsgi_application  # noqa: E402
from django.db import connection, models  # noqa: E402
from django.urls import include, path  # noqa: E402
from drf_spectacular.views import SpectacularAPIView  # noqa: E402
from rest_framework import routers, serializers, viewsets  # noqa: E402
from rest_framework.authtoken.views import obtain_auth_token  # noqa: E402
from rest_framework.decorators import action, api_view, permission_classes, throttle_classes  # noqa: E402
from rest_framework.response import Response  # noqa: E402


class Order(models.Model):
    owner = models.ForeignKey(User, models.CASCADE)
    title = models.CharField(max_length=100)
    price = models.DecimalField(max_digits=8, decimal_places=2)
    status = models.CharField(max_length=10, default="open")
    reminders = models.IntegerField(default=0)

    class Meta:
        app_label = "auth"


class OrderSerializer(serializers.ModelSerializer):
    class Meta:
        model = Order
        fields = ("id", "title", "price", "status", "reminders")
        read_only_fields = ("status", "reminders")


class OrderViewSet(viewsets.ModelViewSet):
    queryset = Order.objects.none()  # tells the generator of the schema which model this is
    serializer_class = OrderSerializer
    throttle_scope = None

    def get_queryset(self):
        return Order.objects.filter(owner=self.request.user)

    def perform_create(self, serializer):
        serializer.save(owner=self.request.user)

    def destroy(self, request, pk):
        if self.get_object().status == "paid":
            return Response({"detail": "The order is paid."}, 409)
        return super().destroy(request, pk)

    @action(["post"], detail=True)
    def pay(self, request, pk):
        return self._close("paid")

    @action(["post"], detail=True)
    def cancel(self, request, pk):
        return self._close("canceled")

    @action(["post"], detail=True, throttle_scope="reminders")
    def remind(self, request, pk):
        order = self.get_object()
        order.reminders += 1
        order.save()
        return Response(status=204)

    def _close(self, status):
        order = self.get_object()
        if order.status != "open":
            return Response({"detail": "The order is not open."}, 409)
        order.status = status
        order.save()
        return Response(self.get_serializer(order).data)


@api_view(["POST"])
@permission_classes([])
@throttle_classes([])
def sign_up(request):
    User.objects.create_user(request.data["username"], password=request.data["password"])
    return Response(status=201)


router = routers.DefaultRouter()
router.register("orders", OrderViewSet, basename="order")
urlpatterns = [
    *router.urls,
    path("schema/", SpectacularAPIView.as_view()),
    path("users/", sign_up),
    path("token/", obtain_auth_token),
    path("", include("rest_framework.urls")),
]

call_command("migrate", verbosity=0)
with connection.schema_editor() as editor:
    editor.create_model(Order)
application = get_wsgi_application()
